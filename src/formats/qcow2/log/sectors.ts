// How a replay knows that data has arrived, with no checksum.
//
// A logged write goes only to sectors that are zeros on the disk, and a sector is written whole or not at all. So
// one that is not zeros holds what a write put there, however often it was written since. And one that was to get
// zeros is right either way.
import { isZero } from '../../../disk/buffers.js';
import { SECTOR } from '../../../base/units.js';
import type { Item } from './records.js';

/** Many sectors start with a zero, and a call of `isZero` for each would cost a third of the write's time. */
function isBlank(words: DataView, from: number): boolean {
  for (let at = from; at < from + SECTOR; at += 4) if (words.getInt32(at) !== 0) return false;
  return true;
}

/** Passes the sectors that show data at their first byte. It is short, to be quick before V8 has optimised it. */
function pastPlainData(bytes: Buffer, from: number, end: number): number {
  while (from < end && bytes[from] !== 0) from += SECTOR;
  return Math.min(from, end);
}

/** Cuts the bytes that are written at `at` into runs of sectors with data, and of sectors that get only zeros. */
export function sortSectors(bytes: Buffer, at: number): Item[] {
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const runs: Item[] = [];
  let last: Item | undefined;
  for (let from = 0, to = (SECTOR - (at % SECTOR)) | 0; from < bytes.length; from = to, to += SECTOR) {
    to = Math.min(to, bytes.length);
    const blank = to - from === SECTOR ? isBlank(words, from) : isZero(bytes, from, to);
    if (!blank) to = pastPlainData(bytes, to, bytes.length);
    const kind = blank ? 'blanked' : 'filled';
    if (last?.kind === kind) last.length += to - from;
    else runs.push((last = { kind, offset: at + from, length: to - from }));
  }
  return runs;
}
