// Where a read's bytes lie in local files, packed for the native calls that send them on without a buffer of ours.
import type { Disk, FileRange } from './disk.js';

const MOST_RANGES = 15;
const VALUES_PER_RANGE = 3;

/** A descriptor, an offset and a length for each range of the last `packRanges`. */
export const packedRanges = new Float64Array(MOST_RANGES * VALUES_PER_RANGE);

/** They hold until the caller next awaits. Nothing if it takes an ordinary read, which is also the one to report any error. */
export function packRanges(disk: Disk, offset: number, length: number): FileRange[] | undefined {
  const ranges: FileRange[] = [];
  try {
    if (!disk.findInFiles?.(offset, length, ranges) || ranges.length > MOST_RANGES) return undefined;
  } catch {
    return undefined;
  }
  let used = 0;
  for (const range of ranges) {
    packedRanges[used++] = range.fd;
    packedRanges[used++] = range.at;
    packedRanges[used++] = range.length;
  }
  return ranges;
}
