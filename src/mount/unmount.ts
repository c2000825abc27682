import { VdmountError } from '../disk/error.js';
import { printable } from '../disk/text.js';
import { detach, MOUNT_TYPE, mountAt } from '../fuse/mounts.js';
import { ask, socketsFor } from './control.js';
import { canonicalMountpoint } from './mountpoint.js';
import type { Outcome } from './serve.js';

/** Unmounts, and resolves once the serving process has flushed and closed everything. */
export async function unmount(name: string): Promise<void> {
  const mountpoint = canonicalMountpoint(name);
  const image = printable(mountpoint);
  const mounted = mountAt(mountpoint);
  if (mounted && mounted.type !== MOUNT_TYPE) {
    throw new VdmountError('EINVAL', `this is a mount of type ${mounted.type}, not one of vdmount`, {
      image,
    });
  }
  const asked = await Promise.all(
    socketsFor(mountpoint, [process.geteuid!()]).map((path) => ask<Outcome>(path, 'closed')),
  );
  const servers = asked.filter((server) => server !== undefined);
  try {
    if (mounted) await detach(mountpoint, { lazy: false });
    else if (servers.length === 0) throw new VdmountError('EINVAL', 'nothing is mounted here', { image });
    for (const { answer } of servers) {
      const { failure } = (await answer) ?? {
        failure: 'the serving process ended before it had closed the image',
      };
      if (failure) throw new VdmountError('EIO', `unmounted, but ${failure}`, { image });
    }
  } finally {
    for (const server of servers) server.cancel();
  }
}
