// How a replay knows that data has arrived, with no checksum.
//
// A logged write goes only to sectors that are zeros on the disk, and a sector is written whole or not at all. So
// one that is not zeros holds what a write put there, however often it was written since. And one that was to get
// zeros is right either way.
import { isZero } from '../../../disk/buffers.js';
import { alignDown, SECTOR } from '../../../base/units.js';
import type { Item } from './records.js';

/** Cuts the bytes that are written at `at` into runs of sectors with data, and of sectors that get only zeros. */
export function sortSectors(bytes: Buffer, at: number): Item[] {
  const runs: Item[] = [];
  let last: Item | undefined;
  for (let from = 0, to = alignDown(at, SECTOR) + SECTOR - at; from < bytes.length; from = to, to += SECTOR) {
    to = Math.min(to, bytes.length);
    const kind = isZero(bytes, from, to) ? 'blanked' : 'filled';
    if (last?.kind === kind) last.length += to - from;
    else runs.push((last = { kind, offset: at + from, length: to - from }));
  }
  return runs;
}
