// For sectors of which the metadata does not say whether they are encrypted. Ciphertext is noise, and so is what
// comes of decrypting anything else. So if one of the two readings is far from noise, it is the right one.
import { damaged } from '../../base/error.js';
import { alignDown, alignUp } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { withBoth } from '../../disk/io.js';
import { isNoise } from '../../disk/noise.js';
import { gap } from '../gap.js';

/** A sector that is noise either way, as compressed data is, gives EIO. */
export function judgedByContent(plain: Disk, decrypted: Disk, sectorSize: number): Disk {
  const reason = 'nothing tells whether this sector is encrypted';
  function read(into: Buffer, offset: number): Promise<void> {
    const start = alignDown(offset, sectorSize);
    const length = alignUp(offset + into.length, sectorSize) - start;
    return withBoth(plain, decrypted, start, length, (stored, other) => {
      for (let at = 0; at < length; at += sectorSize) {
        if (!isNoise(stored.subarray(at, at + sectorSize))) continue;
        if (isNoise(other.subarray(at, at + sectorSize))) throw damaged(reason, { offset: start + at });
        other.copy(stored, at, at, at + sectorSize);
      }
      stored.copy(into, 0, offset - start);
    });
  }
  return { ...gap(plain.size, reason), read };
}
