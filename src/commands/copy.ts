// Copies chosen ranges from one disk to the same place on another.
import { isZero, withBuffer } from '../disk/buffers.js';
import type { Disk, WritableDisk } from '../disk/disk.js';
import { clearRange } from '../disk/io.js';
import type { Progress } from '../base/report.js';
import { alignDown, KiB, MiB } from '../base/units.js';
import { inParallel } from './job.js';

export type Range = [start: number, end: number];

/** A multiple of every cluster size. */
export const CHUNK = 2 * MiB;
export const DEPTH = 4;
const SMALLEST_ZERO = 64 * KiB;

/** The range in pieces that end at multiples of `unit`. */
export function* pieces([start, end]: Range, unit: number): Iterable<Range> {
  while (start < end) yield [start, (start = Math.min(end, alignDown(start, unit) + unit))];
}

/** Writes `data`, but stores its zeros as such. */
export async function writeSparse(
  target: WritableDisk,
  data: Buffer,
  offset: number,
  unit = SMALLEST_ZERO,
): Promise<void> {
  const runs: { range: Range; zero: boolean }[] = [];
  const bytesOf = ([start, end]: Range): Buffer => data.subarray(start - offset, end - offset);
  for (const range of pieces([offset, offset + data.length], unit)) {
    const [last, zero] = [runs.at(-1), isZero(bytesOf(range))];
    if (last?.zero === zero) last.range[1] = range[1];
    else runs.push({ range, zero });
  }
  for (const { range, zero } of runs) {
    await (zero ? target.zero(range[0], range[1] - range[0]) : target.write(bytesOf(range), range[0]));
  }
}

export async function copyRanges(
  source: Disk,
  target: WritableDisk,
  ranges: AsyncIterable<Range> | Range[],
  { signal, progress }: { signal: AbortSignal; progress?: Progress },
): Promise<void> {
  // Walked twice rather than kept, as there may be millions.
  async function* chunks(): AsyncIterable<{ range: Range; zero: boolean }> {
    for await (const [start, end] of ranges) {
      for await (const { offset, length, kind } of source.extents(start, end - start)) {
        const zero = kind !== 'data';
        for (const range of pieces([offset, offset + length], zero ? 512 * CHUNK : CHUNK))
          yield { range, zero };
      }
    }
  }
  let [done, total] = [0, 0];
  if (progress) for await (const { range, zero } of chunks()) total += zero ? 0 : range[1] - range[0];
  await inParallel(chunks(), DEPTH, signal, async ({ range: [start, end], zero }) => {
    if (zero) return clearRange(target, start, end - start);
    await withBuffer(end - start, async (data) => {
      await source.read(data, start);
      await writeSparse(target, data, start);
    });
    progress?.((done += end - start), total);
  });
}
