// Converting a backup restores a disk, which must have the UUID that a hypervisor has registered for it.
import { printable } from '../../base/text.js';
import type { DiskIdentity } from '../../formats/format.js';
import type { OpenLayer } from '../../open/chain.js';
import { shortDigest } from '../../open/backing/stamp.js';
import type { Session } from '../../open/session.js';
import { asUuid } from '../../open/uuid.js';

/** The formats whose new images can be given a UUID. */
const WITH_UUID = ['qcow2', 'vdi', 'vhd', 'vhdx', 'vmdk'];

/**
 * The identity for the image that `source` is converted into, if `source` is a backup. Anywhere but in the
 * place of the disk that was backed up, that may make two disks with one UUID, so it warns.
 */
export function restoredIdentity(
  { log }: Session,
  source: OpenLayer,
  path: string,
  format: string,
): DiskIdentity | undefined {
  const backup = source.state?.backup;
  const uuid = asUuid(backup?.uuid);
  if (!backup || !uuid || !WITH_UUID.includes(format)) return undefined;
  if (backup.place !== shortDigest(path)) {
    log.warn(
      {},
      `${printable(path)} gets the UUID ${uuid} of the disk that was backed up; for a copy to use beside that disk, pass --new-uuid`,
    );
  }
  return { uuid, containers: { ...backup.containers } };
}
