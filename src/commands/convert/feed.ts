// Feeds a writer. Several chunks are read, sorted into data and zeros, and compressed at once, while
// the one before them is written.
import { availableParallelism } from 'node:os';
import { borrow, giveBack, isZero } from '../../disk/buffers.js';
import { padded } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll, pause } from '../../disk/io.js';
import type { Progress } from '../../base/report.js';
import { alignDown, alignUp } from '../../base/units.js';
import { sideBySide } from '../allocation.js';
import { byChunk } from '../chunks.js';
import { CHUNK, DEPTH, type Range } from '../copy.js';
import type { Witness } from './source.js';
import type { TargetWriter } from './target.js';
import { inParallel } from '../job.js';

export interface CopyPlan {
  source: Disk;
  /** What shows where the target holds nothing. `depth` is its place in the source's chain, if it has one. */
  base?: { disk: Disk; depth?: number };
  /** Fewer zeros than this between data are stored as data. With 0, all zeros are. */
  sparseSize?: number;
  witness?: Witness;
  signal: AbortSignal;
  progress?: Progress;
}

interface BlockRun {
  kind: 'data' | 'zero' | 'same';
  start: number;
  end: number;
}

/** Each chunk that is being compressed takes twice its size in memory. */
const MOST_PACKING = 8;

/** Where the source may differ from what an empty target shows. */
async function* wantedRanges({ source, base, sparseSize }: CopyPlan): AsyncIterable<Range> {
  const { size } = source;
  if (!base) {
    if (sparseSize === 0) return yield [0, size];
    for await (const { offset, length, kind } of source.extents(0, size)) {
      if (kind === 'data') yield [offset, offset + length];
    }
    return;
  }
  for await (const { start, end, a, b } of sideBySide(source, padded(base.disk, size), size)) {
    if (a.depth < (base.depth ?? Infinity) && (a.kind === 'data' || b.kind === 'data')) yield [start, end];
  }
}

/** Those ranges in whole blocks. */
async function* wantedBlocks(plan: CopyPlan, blockSize: number): AsyncIterable<Range> {
  let done = 0;
  for await (const [from, to] of wantedRanges(plan)) {
    const start = Math.max(done, alignDown(from, blockSize));
    yield [start, (done = Math.min(plan.source.size, alignUp(to, blockSize)))];
  }
}

/** Sorts the blocks of a range of the chunk. `below` is the base's chunk, if that was read. */
function runsOf(
  data: Buffer,
  below: Buffer | undefined,
  [from, to]: Range,
  blockSize: number,
  sparseSize = 1,
): BlockRun[] {
  const runs: BlockRun[] = [];
  for (let start = from; start < to; start += blockSize) {
    const end = Math.min(to, start + blockSize);
    const same = below?.compare(data, start, end, start, end) === 0;
    const kind = same ? 'same' : sparseSize > 0 && isZero(data, start, end) ? 'zero' : 'data';
    const gap = runs.at(-1);
    if (
      kind === 'data' &&
      gap?.kind === 'zero' &&
      start - gap.start < sparseSize &&
      runs.at(-2)?.kind === 'data'
    ) {
      runs.pop();
    }
    const last = runs.at(-1);
    if (last?.kind === kind) last.end = end;
    else runs.push({ kind, start, end });
  }
  return runs;
}

export async function copyInto(writer: TargetWriter, plan: CopyPlan): Promise<void> {
  const { source, base, sparseSize, witness, signal, progress } = plan;
  const { blockSize } = writer;
  const compared = base && base.depth === undefined ? padded(base.disk, source.size) : undefined;
  const lengthOf = (ranges: Range[]): number => ranges.reduce((sum, [start, end]) => sum + end - start, 0);
  let [done, total] = [0, 0];
  // Walked twice rather than kept, as there may be millions.
  for await (const ranges of progress ? byChunk(wantedBlocks(plan, blockSize)) : []) {
    total += lengthOf(ranges);
    await pause(signal);
  }

  /** Does all that needs no order, and returns the steps that do. */
  async function prepare(ranges: Range[], buffer: () => Buffer): Promise<(() => Promise<void>)[]> {
    const origin = alignDown(ranges[0]![0], CHUNK);
    const parts = ranges.map(([start, end]): Range => [start - origin, end - origin]);
    const [data, below, scratch] = [buffer(), compared && buffer(), writer.pack && buffer()];
    const read = (disk: Disk, into: Buffer): Promise<void>[] =>
      parts.map(([start, end]) => disk.read(into.subarray(start, end), origin + start));
    await joinAll([...read(source, data), ...(compared ? read(compared, below!) : [])]);

    const steps = parts
      .flatMap((part) => runsOf(data, below, part, blockSize, sparseSize))
      .filter(({ kind }) => kind === 'data' || (kind === 'zero' && base))
      .map(async ({ kind, start, end }) => {
        const [bytes, offset] = [data.subarray(start, end), origin + start];
        if (kind === 'zero') return () => writer.zero!(offset, bytes.length);
        return writer.pack?.(bytes, offset, scratch!.subarray(start)) ?? (() => writer.put(bytes, offset));
      });
    await joinAll(steps);
    async function show(): Promise<void> {
      for (const [start, end] of parts) await witness?.(data.subarray(start, end), origin + start);
    }
    return [show, ...(await Promise.all(steps))];
  }

  async function copyChunk(ranges: Range[], before: Promise<void>): Promise<void> {
    const borrowed: Buffer[] = [];
    try {
      const steps = await prepare(ranges, () => borrowed[borrowed.push(borrow(CHUNK)) - 1]!);
      await before;
      for (const step of steps) await step();
      progress?.((done += lengthOf(ranges)), total);
    } finally {
      borrowed.forEach(giveBack);
    }
  }

  const depth = writer.pack ? Math.max(DEPTH, Math.min(MOST_PACKING, availableParallelism())) : DEPTH;
  let turn = Promise.resolve();
  await inParallel(
    byChunk(wantedBlocks(plan, blockSize)),
    depth,
    signal,
    (ranges) => (turn = copyChunk(ranges, turn)),
  );
}
