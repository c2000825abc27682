// Copies chosen ranges from one disk to the same place on another.
import { withBuffer } from '../disk/buffers.js';
import type { Disk, WritableDisk } from '../disk/disk.js';
import { clearRange } from '../disk/io.js';
import { writeSparse, type SparseTarget } from '../disk/sparse.js';
import type { Progress } from '../base/report.js';
import { alignDown, alignUp, MiB, SECTOR } from '../base/units.js';
import { inParallel } from './job.js';

export type Range = [start: number, end: number];

/** A multiple of every cluster size. */
export const CHUNK = 2 * MiB;
export const DEPTH = 4;

/** The range in pieces that end at multiples of `unit`. */
export function* pieces([start, end]: Range, unit: number): Iterable<Range> {
  while (start < end) yield [start, (start = Math.min(end, alignDown(start, unit) + unit))];
}

export interface CopyOptions {
  signal: AbortSignal;
  progress?: Progress;
  /** The fewest zeros that are stored as a hole. With 0, all zeros are written. */
  sparseSize?: number;
  /** The target holds only zeros, so where the source does too it is left as it is. */
  targetIsZero?: boolean;
  /** Shown the bytes that are read, in order. */
  witness?(data: Buffer, offset: number): Promise<void>;
}

export async function copyRanges(
  source: Disk,
  target: WritableDisk,
  ranges: AsyncIterable<Range> | Range[],
  { signal, progress, sparseSize, targetIsZero, witness }: CopyOptions,
): Promise<void> {
  const sparse: SparseTarget = targetIsZero ? { write: (data, at) => target.write(data, at) } : target;
  const unit = sparseSize && alignUp(sparseSize, SECTOR);
  // Walked twice rather than kept, as there may be millions.
  async function* chunks(): AsyncIterable<{ range: Range; zero: boolean }> {
    for await (const [start, end] of ranges) {
      for await (const { offset, length, kind } of source.extents(start, end - start)) {
        const zero = kind !== 'data' && unit !== 0;
        if (zero && targetIsZero) continue;
        for (const range of pieces([offset, offset + length], zero ? 512 * CHUNK : CHUNK))
          yield { range, zero };
      }
    }
  }
  let [done, total] = [0, 0];
  if (progress) for await (const { range, zero } of chunks()) total += zero ? 0 : range[1] - range[0];

  async function copyChunk([start, end]: Range, before: Promise<void>): Promise<void> {
    await withBuffer(end - start, async (data) => {
      await source.read(data, start);
      if (witness) await before.then(() => witness(data, start));
      await (unit === 0 ? target.write(data, start) : writeSparse(sparse, data, start, unit));
    });
    progress?.((done += end - start), total);
  }
  let turn = Promise.resolve();
  await inParallel(chunks(), DEPTH, signal, ({ range, zero }) =>
    zero ? clearRange(target, range[0], range[1] - range[0]) : (turn = copyChunk(range, turn)),
  );
}
