// Most formats answer one question: where does this block come from? This is the loop that asks,
// merges the answers and issues the reads.
import type { Disk, Extent, FileRange } from './disk.js';
import { damaged, explain } from '../base/error.js';
import { joinAll, readPadded } from './io.js';
import { PackedReader, type PackedBlock, type PackedRead } from './packed/index.js';
import type { Range, Salvage } from './salvage.js';
import { Streams } from './packed/readers.js';

/** Where `length` bytes come from. `parent` reads as zeros where there is none, or past its end. */
export type Run =
  | { kind: 'stored'; length: number; file: Disk; at: number }
  | { kind: 'packed'; length: number; block: PackedBlock; skip: number }
  /** `at` is the room that the file keeps for these bytes, if it does. */
  | { kind: 'zero' | 'parent'; length: number; at?: number };

/** `length` bytes that the image's own tables fail to place. Reading them fails, or is salvaged. */
export interface LostRun {
  kind: 'lost';
  length: number;
  reason: string;
  /** All that is lost with it, if known, so that it is logged as one range. */
  whole?: Range;
}

type AnyRun = Run | LostRun;

export interface BlockMap {
  /** The image, for errors. */
  readonly label: string;
  readonly size: number;
  readonly parent?: Disk;
  /** If set, damage reads as zeros: packed blocks that do not decode, lost runs, data past a file's end. */
  readonly salvage?: Salvage;
  /**
   * The run that starts at `offset`. It may be shorter or longer than the `length` wanted, but not
   * empty. Answer without a promise where the table is at hand, and with long runs where nothing is mapped.
   * It is also asked about what lies ahead of a sequential reader, at any time until `close`.
   */
  locate(offset: number, length: number): AnyRun | Promise<AnyRun>;
  /** Drops the format's caches. The files and the parent belong to whoever opened them. */
  close?(): void | Promise<void>;
}

function continues(run: AnyRun, next: AnyRun): boolean {
  if (run.kind === 'packed' || run.kind === 'lost') return false;
  if (run.kind !== 'stored')
    return next.kind === run.kind && next.at === (run.at === undefined ? undefined : run.at + run.length);
  return next.kind === 'stored' && next.file === run.file && next.at === run.at + run.length;
}

const EXTENT_KINDS = { stored: 'data', packed: 'data', lost: 'data', zero: 'zero', parent: 'hole' } as const;

/** How many runs `extents` looks at before it yields, so that a caller who stops early pays little. */
const RUNS_PER_STEP = 512;
/** How many runs a read works on at once, so that tiny blocks cannot make it take much memory. */
const RUNS_PER_READ = 2048;
const IMAGES_PER_STACK = 100;

export class MappedDisk implements Disk {
  readonly #packed: PackedReader;
  readonly #streams = new Streams();
  readonly #lookingAhead = new Set<Promise<void>>();
  /** The size of the last packed block read. Until there is one, nothing is worth decoding ahead. */
  #packedSize = 0;
  #bytesBeingRead = 0;
  #closed = false;

  constructor(private readonly map: BlockMap) {
    const { salvage } = map;
    // The last block may reach past the end of the disk.
    this.#packed = new PackedReader(
      salvage && ((offset, length, reason) => salvage(offset, Math.min(length, map.size - offset), reason)),
    );
  }

  get size(): number {
    return this.map.size;
  }

  async read(into: Buffer, offset: number): Promise<void> {
    this.#bytesBeingRead += into.length;
    try {
      for (let done = 0; done < into.length;) {
        const [at, rest] = [offset + done, done > 0 ? into.subarray(done) : into];
        const first = this.map.locate(at, rest.length);
        let reading: Promise<void>;
        if (!(first instanceof Promise) && first.length >= rest.length && first.kind !== 'packed') {
          reading = this.#readPlain(first, rest, at);
          done = into.length;
        } else {
          const runs = await this.#runs(first, at, rest.length, RUNS_PER_READ);
          reading = this.#readRuns(runs, rest, at);
          for (const run of runs) done += run.length;
        }
        if (this.#packedSize > 0) this.#follow(at, offset + done - at);
        await reading;
      }
    } catch (error) {
      throw explain(error, { image: this.map.label, offset });
    } finally {
      this.#bytesBeingRead -= into.length;
    }
  }

  findInFiles(offset: number, length: number, into: FileRange[]): boolean {
    for (const end = offset + length; offset < end;) {
      const run = this.map.locate(offset, end - offset);
      if (run instanceof Promise) {
        // The read that follows meets any failure itself.
        run.catch(() => {});
        return false;
      }
      if (run.kind !== 'stored' && run.kind !== 'parent') return false;
      const [disk, at] = run.kind === 'stored' ? [run.file, run.at] : [this.map.parent, offset];
      const take = Math.min(run.length, end - offset);
      if (!disk?.findInFiles || !(take > 0 && at + take <= disk.size)) return false;
      if (!disk.findInFiles(at, take, into)) return false;
      offset += take;
    }
    return true;
  }

  /** As far as the tables are at hand. Packed blocks have a read-ahead of their own. */
  willRead(offset: number, length: number): void {
    try {
      for (const end = Math.min(this.size, offset + length); offset < end;) {
        const run = this.map.locate(offset, end - offset);
        if (run instanceof Promise) return void run.catch(() => {});
        const take = Math.min(run.length, end - offset);
        if (!(take > 0)) return;
        if (run.kind === 'stored' && run.at + take <= run.file.size) run.file.willRead?.(run.at, take);
        if (run.kind === 'parent') this.map.parent?.willRead?.(offset, take);
        offset += take;
      }
    } catch {
      // Whoever reads there will meet the failure themselves.
    }
  }

  async *extents(offset: number, length: number, shallow = false): AsyncIterable<Extent> {
    const end = offset + length;
    try {
      while (offset < end) {
        const first = this.map.locate(offset, end - offset);
        for (const run of await this.#runs(first, offset, end - offset, RUNS_PER_STEP)) {
          const place = { offset, length: run.length, depth: 0 };
          if (run.kind === 'parent' && this.map.parent)
            yield* this.#parentExtents(offset, run.length, shallow);
          else if (run.kind === 'packed' && !run.block.codec.verbatim)
            yield { ...place, kind: 'data', compressed: true };
          else yield { ...place, kind: EXTENT_KINDS[run.kind], ...('at' in run && { at: run.at }) };
          offset += run.length;
        }
      }
    } catch (error) {
      throw explain(error, { image: this.map.label, offset });
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.#lookingAhead);
    await this.#packed.close();
    await this.map.close?.();
  }

  #follow(offset: number, length: number): void {
    const ahead = this.#streams.follow(offset, length, this.#packedSize, this.#bytesBeingRead);
    if (!ahead || this.#closed) return;
    const looking = this.#decodeAhead(ahead.offset, Math.min(this.size, ahead.offset + ahead.length))
      // Whoever reads there will meet the failure themselves.
      .catch(() => {})
      .finally(() => this.#lookingAhead.delete(looking));
    this.#lookingAhead.add(looking);
  }

  async #decodeAhead(offset: number, end: number): Promise<void> {
    if (offset >= end) return;
    const runs = await this.#runs(this.map.locate(offset, end - offset), offset, end - offset, RUNS_PER_READ);
    if (!this.#closed)
      this.#packed.readAhead(runs.flatMap((run) => (run.kind === 'packed' ? run.block : [])));
  }

  /** The merged runs from `first` on, after at most `steps` answers. */
  async #runs(
    first: AnyRun | Promise<AnyRun>,
    offset: number,
    length: number,
    steps: number,
  ): Promise<AnyRun[]> {
    const runs: AnyRun[] = [];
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

  #readRuns(runs: AnyRun[], into: Buffer, offset: number): Promise<void> {
    const work: Promise<void>[] = [];
    const packed: PackedRead[] = [];
    let done = 0;
    for (const run of runs) {
      const part = into.subarray(done, done + run.length);
      if (run.kind === 'packed')
        packed.push({ block: run.block, skip: run.skip, into: part, offset: offset + done });
      else work.push(this.#readPlain(run, part, offset + done));
      done += run.length;
    }
    if (packed.length > 0) {
      this.#packedSize = packed[0]!.block.size;
      work.push(this.#packed.read(packed));
    }
    return joinAll(work);
  }

  #readPlain(run: AnyRun, into: Buffer, offset: number): Promise<void> {
    if (run.kind === 'stored') {
      if (run.at + into.length <= run.file.size) return run.file.read(into, run.at);
      return this.#readTruncated(run.file, run.at, into, offset);
    }
    if (run.kind === 'lost') return this.#readLost(into, offset, run.reason, run.whole);
    if (run.kind === 'parent' && this.map.parent) return readPadded(this.map.parent, into, offset);
    into.fill(0);
    return Promise.resolve();
  }

  async #readTruncated(file: Disk, at: number, into: Buffer, offset: number): Promise<void> {
    const present = Math.max(0, file.size - at);
    const reason = 'data lies past the end of the file, which may be truncated';
    await this.#readLost(into.subarray(present), offset + present, reason);
    if (present > 0) await file.read(into.subarray(0, present), at);
  }

  async #readLost(into: Buffer, offset: number, reason: string, whole?: Range): Promise<void> {
    if (!this.map.salvage) throw damaged(reason, { offset });
    this.map.salvage(whole?.offset ?? offset, whole?.length ?? into.length, reason);
    into.fill(0);
  }

  async *#parentExtents(offset: number, length: number, shallow: boolean): AsyncIterable<Extent> {
    const { parent } = this.map;
    const covered = Math.max(0, Math.min(length, (parent?.size ?? 0) - offset));
    if (shallow && covered > 0) yield { offset, length: covered, kind: 'data', depth: 1 };
    else if (parent && covered > 0) {
      for await (const extent of parent.extents(offset, covered)) {
        yield { ...extent, depth: extent.depth + 1 };
        // Asking for the next one resumes every image below on one stack, which a long chain would overflow.
        if ((extent.depth + 1) % IMAGES_PER_STACK === 0) await Promise.resolve();
      }
    }
    if (covered < length)
      yield { offset: offset + covered, length: length - covered, kind: 'hole', depth: 0 };
  }
}
