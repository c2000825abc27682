// For sectors of which the metadata does not say whether they are encrypted. Ciphertext is noise, and so is what
// comes of decrypting anything else. So if one of the two readings is far from noise, it is the right one.
import { damaged } from '../../base/error.js';
import { alignDown, alignUp, SECTOR } from '../../base/units.js';
import { withBuffer } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import { gap } from '../gap.js';

/** 512 random bytes have about 221 values. The chance of fewer than this is below 2^-100. */
const FEWEST_VALUES_IN_NOISE = 160;

const seen = new Uint8Array(256);

function hasOrder(sector: Buffer): boolean {
  for (let start = 0; start < sector.length; start += SECTOR) {
    let values = 0;
    seen.fill(0);
    for (let at = start; at < start + SECTOR; at++) {
      values += 1 - seen[sector[at]!]!;
      seen[sector[at]!] = 1;
    }
    if (values < FEWEST_VALUES_IN_NOISE) return true;
  }
  return false;
}

/** A sector that is noise either way, as compressed data is, gives EIO. */
export function judgedByContent(plain: Disk, decrypted: Disk, sectorSize: number): Disk {
  const reason = 'nothing tells whether this sector is encrypted';
  function read(into: Buffer, offset: number): Promise<void> {
    const start = alignDown(offset, sectorSize);
    const length = alignUp(offset + into.length, sectorSize) - start;
    return withBuffer(2 * length, async (both) => {
      const [stored, other] = [both.subarray(0, length), both.subarray(length)];
      await joinAll([plain.read(stored, start), decrypted.read(other, start)]);
      for (let at = 0; at < length; at += sectorSize) {
        if (hasOrder(stored.subarray(at, at + sectorSize))) continue;
        if (!hasOrder(other.subarray(at, at + sectorSize))) throw damaged(reason, { offset: start + at });
        other.copy(stored, at, at, at + sectorSize);
      }
      stored.copy(into, 0, offset - start);
    });
  }
  return { ...gap(plain.size, reason), read };
}
