// Disks that have a second way to their bytes.
import { hasCode, throwIfServerFailed } from '../../base/error.js';
import { foundLike, type Disk } from '../../disk/disk.js';
import { extentsOrData, middleOf } from '../../disk/unreadable.js';

/**
 * `usual`, read by `read`. Members may each fail in another part of a range, so a range that fails is tried in halves,
 * until one sector does.
 */
export function withFallback(usual: Disk, read: Disk['read']): Disk {
  async function readByHalves(into: Buffer, offset: number): Promise<void> {
    try {
      await read(into, offset);
    } catch (error) {
      throwIfServerFailed(error);
      const middle = middleOf(offset, offset + into.length);
      if (middle >= offset + into.length || hasCode(error, 'ECANCELED')) throw error;
      await readByHalves(into.subarray(0, middle - offset), offset);
      await readByHalves(into.subarray(middle - offset), middle);
    }
  }

  const disk: Disk = {
    size: usual.size,
    read: readByHalves,
    extents: (offset, length) => extentsOrData(usual, offset, length),
    willRead: usual.willRead?.bind(usual),
    close: async () => {},
  };
  return foundLike(disk, usual);
}

/** Reads the first copy that answers. Copies may differ where nothing was ever written, so they never take turns. */
export function mirror(copies: Disk[]): Disk {
  if (copies.length === 1) return copies[0]!;
  return withFallback(copies[0]!, async (into, offset) => {
    const errors: unknown[] = [];
    for (const copy of copies) {
      try {
        return await copy.read(into, offset);
      } catch (error) {
        errors.push(error);
      }
    }
    errors.forEach(throwIfServerFailed);
    throw errors[0];
  });
}
