// Most formats answer one question: where does this block come from? This is the loop that asks,
// merges the answers and issues the reads.
import type { Disk, Extent } from './disk.js';
import { damaged, explain } from './error.js';
import { joinAll, readPadded } from './io.js';
import { PackedReader, type PackedBlock, type PackedRead } from './packed.js';

/** Where `length` bytes come from. `parent` reads as zeros where there is none, or past its end. */
export type Run =
  | { kind: 'stored'; length: number; file: Disk; at: number }
  | { kind: 'packed'; length: number; block: PackedBlock; skip: number }
  | { kind: 'zero' | 'parent'; length: number };

export interface BlockMap {
  /** The image, for errors. */
  readonly label: string;
  readonly size: number;
  readonly parent?: Disk;
  /**
   * The run that starts at `offset`. It may be shorter or longer than the `length` wanted, but not
   * empty. Answer without a promise where the table is at hand, and with long runs where nothing is mapped.
   */
  locate(offset: number, length: number): Run | Promise<Run>;
  /** Drops the format's caches. The files and the parent belong to whoever opened them. */
  close?(): void;
}

function continues(run: Run, next: Run): boolean {
  if (run.kind !== 'stored') return run.kind === next.kind && run.kind !== 'packed';
  return next.kind === 'stored' && next.file === run.file && next.at === run.at + run.length;
}

/** How many runs `extents` looks at before it yields, so that a caller who stops early pays little. */
const RUNS_PER_STEP = 512;

export class MappedDisk implements Disk {
  readonly #packed = new PackedReader();

  constructor(private readonly map: BlockMap) {}

  get size(): number {
    return this.map.size;
  }

  async read(into: Buffer, offset: number): Promise<void> {
    try {
      const first = this.map.locate(offset, into.length);
      const whole = !(first instanceof Promise) && first.length >= into.length && first.kind !== 'packed';
      if (whole) await this.#readPlain(first, into, offset);
      else await this.#readRuns(await this.#runs(first, offset, into.length, Infinity), into, offset);
    } catch (error) {
      throw explain(error, { image: this.map.label, offset });
    }
  }

  async *extents(offset: number, length: number): AsyncIterable<Extent> {
    const end = offset + length;
    try {
      while (offset < end) {
        const first = this.map.locate(offset, end - offset);
        for (const run of await this.#runs(first, offset, end - offset, RUNS_PER_STEP)) {
          const place = { offset, length: run.length, depth: 0 };
          if (run.kind === 'parent') yield* this.#parentExtents(offset, run.length);
          else if (run.kind === 'stored') yield { ...place, kind: 'data', at: run.at };
          else yield { ...place, kind: run.kind === 'zero' ? 'zero' : 'data' };
          offset += run.length;
        }
      }
    } catch (error) {
      throw explain(error, { image: this.map.label, offset });
    }
  }

  async close(): Promise<void> {
    this.#packed.close();
    this.map.close?.();
  }

  /** The merged runs from `first` on, after at most `steps` answers. */
  async #runs(first: Run | Promise<Run>, offset: number, length: number, steps: number): Promise<Run[]> {
    const runs: Run[] = [];
    for (let answer = first, done = 0; ; answer = this.map.locate(offset + done, length - done)) {
      const found = answer instanceof Promise ? await answer : answer;
      if (!(found.length > 0)) throw damaged('the block map is damaged', { offset: offset + done });
      const take = Math.min(found.length, length - done);
      const last = runs.at(-1);
      if (last && continues(last, found)) last.length += take;
      else runs.push({ ...found, length: take });
      done += take;
      if (done === length || --steps === 0) return runs;
    }
  }

  #readRuns(runs: Run[], into: Buffer, offset: number): Promise<void> {
    const work: Promise<void>[] = [];
    const packed: PackedRead[] = [];
    let done = 0;
    for (const run of runs) {
      const part = into.subarray(done, done + run.length);
      if (run.kind === 'packed') packed.push({ ...run, into: part, offset: offset + done });
      else work.push(this.#readPlain(run, part, offset + done));
      done += run.length;
    }
    if (packed.length > 0) work.push(this.#packed.read(packed));
    return joinAll(work);
  }

  #readPlain(run: Run, into: Buffer, offset: number): Promise<void> {
    if (run.kind === 'stored') {
      if (run.at + into.length <= run.file.size) return run.file.read(into, run.at);
      return Promise.reject(
        damaged('data lies past the end of the file, which may be truncated', { offset }),
      );
    }
    if (run.kind === 'parent' && this.map.parent) return readPadded(this.map.parent, into, offset);
    into.fill(0);
    return Promise.resolve();
  }

  async *#parentExtents(offset: number, length: number): AsyncIterable<Extent> {
    const { parent } = this.map;
    const covered = Math.max(0, Math.min(length, (parent?.size ?? 0) - offset));
    if (parent && covered > 0) {
      for await (const extent of parent.extents(offset, covered))
        yield { ...extent, depth: extent.depth + 1 };
    }
    if (covered < length)
      yield { offset: offset + covered, length: length - covered, kind: 'hole', depth: 0 };
  }
}
