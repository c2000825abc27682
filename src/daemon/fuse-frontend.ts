// Serves named disks as the files of a mount.
import { hasCode } from '../base/error.js';
import { MOUNT_TYPE, mountAt } from '../base/proc.js';
import { checkMountable, mountFuse } from '../serve/fuse/index.js';
import { detach } from '../serve/fuse/mounts.js';
import { parseOptions } from '../serve/fuse/options.js';
import { socketsFor } from './control/socket.js';
import type { Attachment, Frontend, Offer } from './frontend.js';
import type { MountRequest } from './request/options.js';

/** `mountpoint` has no links in it. */
export function fuseFrontend({ mountpoint, options }: MountRequest): Frontend {
  const settings = { mountpoint, transport: options.transport, mountOptions: options.mountOptions ?? [] };

  async function attach(offer: Offer): Promise<Attachment> {
    const { transport, detached, drained, unmount } = await mountFuse({ ...offer, ...settings });
    const device = mountAt(mountpoint)?.device;
    const { owner, allow } = parseOptions(settings.mountOptions);
    return {
      transport,
      device,
      handedTo: allow === 'allow_other' && owner.uid !== process.geteuid!() ? owner.uid : undefined,
      detached,
      drained,
      async stop() {
        await unmount('normal').catch((error: unknown) => {
          if (hasCode(error, 'EBUSY')) offer.log.warn({}, 'stopping while files are still open');
        });
        // Even after a normal unmount, a copy in another mount namespace may be left.
        await unmount('force');
      },
      async abandon() {
        if (device && mountAt(mountpoint)?.device === device) await detach(mountpoint, { lazy: true });
      },
    };
  }

  return {
    place: mountpoint,
    vacancy(ownSocket, log, signal) {
      const others = socketsFor(mountpoint, [process.geteuid!()]).length > 1;
      if (!others && mountAt(mountpoint)?.type !== MOUNT_TYPE) return undefined;
      return import('./control/unmount.js').then(({ waitForMountpoint }) =>
        waitForMountpoint(mountpoint, ownSocket, log, signal),
      );
    },
    check: () => checkMountable(settings),
    attach,
  };
}
