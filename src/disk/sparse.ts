// Writing that spends no room on zeros.
import { alignDown, KiB } from '../base/units.js';
import { isZero } from './buffers.js';
import type { WritableDisk } from './disk.js';

/** One that holds only zeros so far needs no `zero`. */
export type SparseTarget = Pick<WritableDisk, 'write'> & Partial<Pick<WritableDisk, 'zero'>>;

const SMALLEST_HOLE = 64 * KiB;

/** Writes `data`, but stores its zeros as such. They are looked for between the multiples of `unit` on the target. */
export async function writeSparse(
  target: SparseTarget,
  data: Buffer,
  offset: number,
  unit = SMALLEST_HOLE,
): Promise<void> {
  const runs: { start: number; end: number; zero: boolean }[] = [];
  for (let start = 0, end; start < data.length; start = end) {
    end = Math.min(data.length, alignDown(offset + start, unit) + unit - offset);
    const [last, zero] = [runs.at(-1), isZero(data, start, end)];
    if (last?.zero === zero) last.end = end;
    else runs.push({ start, end, zero });
  }
  for (const { start, end, zero } of runs) {
    if (zero) await target.zero?.(offset + start, end - start);
    else await target.write(data.subarray(start, end), offset + start);
  }
}
