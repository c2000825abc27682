// Whether a disk is shorter than it says. Some tables overstate their disk though nothing of it is missing.
import { SECTOR } from '../../base/units.js';
import type { VolumeSignature } from '../probe/index.js';
import type { Contents } from './contents.js';

export const DISC_TYPES = ['iso9660', 'udf'];
/** The sizes of a cylinder under the BIOS's translations, which have 63 sectors to a track. */
const CYLINDERS = [16, 32, 64, 128, 240, 255].map((heads) => heads * 63 * SECTOR);
/** Formatters leave no more of a partition unused. */
const UNUSED_SHARE = 0.01;

/** The table of a hybrid ISO is for USB sticks. Only a partition that was appended to the disc can be missing. */
function isPaddedDisc(size: number, { partitions }: Contents, volume?: VolumeSignature): boolean {
  if (!volume?.size || !DISC_TYPES.includes(volume.type)) return false;
  const isAppended = partitions.some(({ offset, uncutLength }) => uncutLength && offset >= volume.size!);
  return volume.size <= size && !isAppended;
}

/** The dump of one partition may begin with a copy of its disk's table. Its volume then ends where it does. */
function isOneVolume(size: number, volume?: VolumeSignature): boolean {
  if (!volume?.size || DISC_TYPES.includes(volume.type)) return false;
  return volume.size <= size && volume.size >= size * (1 - UNUSED_SHARE);
}

/** An old fdisk rounds the last partition up to a whole cylinder. No volume may use what is not there. */
function isRoundedUp(size: number, { table, partitions }: Contents): boolean {
  if (table?.scheme !== 'MBR' || size % SECTOR !== 0) return false;
  const allThere = partitions.every(
    ({ length, volume, unread }) => !unread && length > 0 && (volume?.size ?? 0) <= length,
  );
  return (
    allThere && CYLINDERS.some((cylinder) => table.size % cylinder === 0 && table.size - size < cylinder)
  );
}

/** `volume` is the one at the disk's very start, whether or not there is a table too. */
export function truncationOf(size: number, contents: Contents, volume?: VolumeSignature): string | undefined {
  const { table } = contents;
  const isCut =
    table &&
    table.size > size &&
    !(isPaddedDisc(size, contents, volume) || isOneVolume(size, volume) || isRoundedUp(size, contents));
  const [what, needed = 0] = isCut
    ? ['partition table', table.size]
    : [`${contents.volume?.name} volume`, contents.volume?.size];
  if (needed <= size) return undefined;
  return `the disk is shorter than its ${what}: it has ${size} of ${needed} bytes, so it may be truncated or lack a part`;
}
