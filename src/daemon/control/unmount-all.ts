// Ends all that this user has mounted or serves.
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { listMounts, MOUNT_TYPE } from '../../base/proc.js';
import { silentLog } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { findServers, makerOf, serverOf } from './client.js';
import { isSocketFor } from './socket.js';
import { unmount, type UnmountOptions } from './unmount.js';

/** Goes on past a failure, and throws at the end. Each failure is logged. */
export async function unmountAll({ lazy, log = silentLog }: UnmountOptions = {}): Promise<void> {
  const servers = await findServers(undefined, []);
  const mounts = listMounts()
    .filter((mount) => mount.type === MOUNT_TYPE && makerOf(mount).uid === process.geteuid!())
    .map((mount) => ({ mountpoint: mount.mountpoint, since: serverOf(mount, servers)?.report?.since ?? '' }));
  const exported = servers.flatMap(({ report }) =>
    report?.state === 'serving' && !report.device ? report : [],
  );
  // The newest go first, since they may read from older ones.
  const places = [...mounts.reverse(), ...exported]
    .sort((a, b) => b.since.localeCompare(a.since))
    .map(({ mountpoint }) => mountpoint);

  // Waiting for a process that is stopped would hold up all the others.
  const silent = servers.filter(({ report }) => !report);
  const failures = silent.map(({ pid, socket }) => {
    const place = places.find((place) => isSocketFor(socket, place));
    return `${place ? `${printable(place)}: ` : ''}process ${pid} does not answer; it may be stopped`;
  });
  let left = places.filter((place) => !silent.some(({ socket }) => isSocketFor(socket, place)));
  while (left.length > 0) {
    const busy: [place: string, message: string][] = [];
    for (const place of left) {
      await unmount(place, { lazy, log }).catch((error: unknown) => {
        const { message } = explain(error);
        const isMounted = listMounts().some(({ mountpoint }) => mountpoint === place);
        if (hasCode(error, 'EBUSY') && isMounted) busy.push([place, message]);
        // Without that, it has ended by itself meanwhile.
        else if (isMounted || !hasCode(error, 'EINVAL')) failures.push(message);
      });
    }
    // One that has gone may have been what kept another busy.
    const isStuck = busy.length === left.length;
    if (isStuck) failures.push(...busy.map(([, message]) => message));
    left = isStuck ? [] : busy.map(([place]) => place);
  }
  for (const message of failures) log.error({}, message);
  if (failures.length > 0) throw new VdmountError('EBUSY', `${failures.length} could not be ended cleanly`);
}
