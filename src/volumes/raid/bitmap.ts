// Before Linux writes to an array, it marks the region in a bitmap. After a crash, only marked regions can be out of step.
import { struct } from '../../base/struct.js';
import { MiB, SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { addRange, type Range } from '../../disk/salvage.js';
import { hasMagic } from '../../disk/sample.js';
import { asFault } from './part.js';

const HEADER = struct('LE', {
  version: [4, 'u32'],
  events: [24, 'u64'],
  sectors: [40, 'u64'],
  state: [48, 'u32'],
  region: [52, 'u32'],
});
const BITS_AT = 256;
const MAX_REGIONS = 8 * MiB;
const MAX_RANGES = 4096;

export const allFrom = (offset: number): Range[] => [{ offset, length: Infinity }];

/** The regions whose bit is `mark`, and all that lies past those which are looked at. */
export async function markedRanges(
  disk: Disk,
  at: number,
  regions: number,
  region: number,
  mark: 0 | 1,
): Promise<Range[]> {
  const count = Math.min(regions, MAX_REGIONS);
  const bits = await readBytes(disk, at, Math.ceil(count / 8), 'its bitmap');
  const ranges: Range[] = [];
  let index = 0;
  for (; index < count && ranges.length < MAX_RANGES; index++) {
    if (((bits[index >> 3]! >> (index & 7)) & 1) === mark) addRange(ranges, index * region, region);
  }
  return [...ranges, ...allFrom(index * region)];
}

/** Where writes may have been under way. That is everywhere, if the bitmap is unreadable or older than `events`. */
export async function writtenRanges(disk: Disk, at: number, events: number): Promise<Range[]> {
  try {
    const bytes = await readBytes(disk, at, HEADER.size, 'its bitmap');
    const { version, sectors, state, region, ...header } = HEADER.read(bytes);
    const isSound = hasMagic(bytes, 'bitm') && version === 4 && state === 0 && region >= SECTOR;
    if (!isSound || header.events < events) return allFrom(0);
    return await markedRanges(disk, at + BITS_AT, Math.ceil((sectors * SECTOR) / region), region, 1);
  } catch (error) {
    asFault(error);
    return allFrom(0);
  }
}
