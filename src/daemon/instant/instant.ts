// A disk as it was at one instant, while its guest goes on writing: copy-before-write.
//
// The instant shows exactly the writes that had begun by then, so taking it makes no write wait. Before a later write
// changes a block, the old bytes are copied aside, unless they are zeros or the parent's. Memory is two bits a block.
// Nothing that a write waits for asks the parent, which may be on a server that is down.
import { withBuffer } from '../../disk/buffers.js';
import { concat, zeros } from '../../disk/compose.js';
import type { Disk, Extent } from '../../disk/disk.js';
import { explain, VdmountError } from '../../base/error.js';
import { joinAll, pause } from '../../disk/io.js';
import { Marks } from '../../disk/marks.js';
import { RangeLock } from '../../disk/range-lock.js';
import { alignDown, alignUp, KiB, MiB } from '../../base/units.js';
import type { GuestDisk } from './guest-disk.js';
import { OldBytes } from './old-bytes.js';

/** Blocks are 4 KiB, or as much larger as keeps each set of bits within 8 MiB. */
const SMALLEST_BLOCK_BITS = 12;
const MOST_BLOCKS = 2 ** 26;
const PAGE = 4 * KiB;
const LARGEST_COPY = MiB;
const SECTOR_BITS = 9;
/** Of the bits for parts of blocks. Beyond that, the parent's bytes are copied too. */
const MOST_PAGES = 2048;

export class Instant implements Disk {
  readonly size: number;
  readonly #blockSize: number;
  /** The parent, followed by zeros. */
  readonly #below: Disk;
  /** The blocks that may have changed since the instant. No other has. */
  readonly #changed: Marks;
  /** Those of them that the store shows. The others were as `#below` shows them. */
  readonly #stored: Marks;
  /** The sectors of stored blocks that were the parent's, and so are as `#below` shows them after all. */
  readonly #inherited = new Marks(SECTOR_BITS, PAGE);
  readonly #locks = new RangeLock();
  /** Resolves when the writes that were running at the instant have ended. */
  #complete?: Promise<void>;
  #failure?: VdmountError;
  #closing?: Promise<void>;

  private constructor(
    private readonly live: GuestDisk,
    private readonly parent: Disk | undefined,
    private readonly store: OldBytes,
    private readonly onFailure: (error: VdmountError) => void,
  ) {
    const { size } = live;
    const blockBits = Math.max(SMALLEST_BLOCK_BITS, Math.ceil(Math.log2(size / MOST_BLOCKS)));
    this.size = size;
    this.#blockSize = 2 ** blockBits;
    this.#below = parent ? concat([parent, zeros(size)]) : zeros(size);
    this.#changed = new Marks(blockBits, PAGE);
    this.#stored = new Marks(blockBits, PAGE);
  }

  /**
   * Does all that takes time, so that `take` takes none. `parent` is what shows wherever the disk's extents have a
   * depth, and never changes. `onFailure` is told if old bytes cannot be kept, after which every read fails.
   */
  static async prepare(
    live: GuestDisk,
    parent: Disk | undefined,
    onFailure: (error: VdmountError) => void = () => {},
  ): Promise<Instant> {
    return new Instant(live, parent, await OldBytes.create(live.size), onFailure);
  }

  /** The instant is now. Call it once, before reading. */
  take(): void {
    const { gate, beforeWrite } = this.live;
    for (const { start, end, ended } of gate.running) void this.#locks.with(start, end, false, () => ended);
    this.#complete = gate.drained();
    beforeWrite.add(this.#keep);
  }

  /** Takes no lock of its own, so that no write waits for a reader. Whatever has changed by the end is read again. */
  async read(into: Buffer, offset: number): Promise<void> {
    const end = offset + into.length;
    await this.#complete;
    if (!this.#allChanged(offset, end)) await this.#readLive(into, offset);
    const reads = [...this.#changedRuns(offset, end)].map(({ from, to, stored }) =>
      (stored ? this.store : this.#below).read(into.subarray(from - offset, to - offset), from),
    );
    await joinAll(reads).finally(() => this.#check());
  }

  async *extents(start: number, length: number): AsyncIterable<Extent> {
    await this.#complete;
    for await (const { offset, length: whole, kind, depth } of this.live.extents(start, length)) {
      for (let at = offset; at < offset + whole;) {
        this.#check();
        const { marked, end } = this.#changed.runAt(at, offset + whole);
        if (marked) yield* this.#oldExtents(at, end);
        else yield { offset: at, length: end - at, kind, depth };
        at = end;
      }
    }
  }

  close(): Promise<void> {
    this.live.beforeWrite.delete(this.#keep);
    this.#failure ??= new VdmountError('ECANCELED', 'the job has ended');
    return (this.#closing ??= this.#locks.with(0, Infinity, true, () => this.store.close()));
  }

  #check(): void {
    if (this.#failure) throw this.#failure;
  }

  /** The live disk locks a range while it reads, so it is asked only for what it holds itself. */
  async #readLive(into: Buffer, start: number): Promise<void> {
    const runs: { disk: Disk; end: number }[] = [];
    if (!this.parent) return this.live.read(into, start);
    for await (const { offset, length, depth } of this.live.extents(start, into.length, true)) {
      const disk = depth > 0 ? this.#below : this.live;
      if (runs.at(-1)?.disk === disk) runs.pop();
      runs.push({ disk, end: offset + length - start });
    }
    await joinAll(
      runs.map(({ disk, end }, index) => {
        const from = runs[index - 1]?.end ?? 0;
        return disk.read(into.subarray(from, end), start + from);
      }),
    );
  }

  #allChanged(start: number, end: number): boolean {
    const run = this.#changed.runAt(start, end);
    return run.marked && run.end === end;
  }

  *#changedRuns(start: number, end: number): Iterable<{ from: number; to: number; stored: boolean }> {
    for (const [first, last] of this.#changed.ranges(start, end)) {
      for (let from = first; from < last;) {
        const blocks = this.#stored.runAt(from, last);
        const { marked: inherited, end: to } = this.#inherited.runAt(from, blocks.end);
        yield { from, to, stored: blocks.marked && !inherited };
        from = to;
      }
    }
  }

  async *#oldExtents(start: number, end: number): AsyncIterable<Extent> {
    const parentSize = this.parent?.size ?? 0;
    for (const { from, to, stored } of this.#changedRuns(start, end)) {
      if (stored) yield { offset: from, length: to - from, kind: 'data', depth: 0 };
      else {
        for await (const { offset, length, kind, depth } of this.#below.extents(from, to - from))
          yield { offset, length, kind, depth: offset < parentSize ? depth + 1 : 0 };
      }
    }
  }

  readonly #keep = (from: number, to: number): Promise<void> | undefined => {
    const [start, end] = [alignDown(from, this.#blockSize), this.#blockEnd(to)];
    if (this.#failure || start >= end || this.#allChanged(start, end)) return undefined;
    return this.#locks.with(start, end, true, () => this.#keepBlocks(start, end));
  };

  #blockEnd(offset: number): number {
    return Math.min(this.size, alignUp(offset, this.#blockSize));
  }

  async #keepBlocks(start: number, end: number): Promise<void> {
    try {
      for (let at = start; at < end;) {
        const run = this.#changed.runAt(at, end);
        if (!run.marked) await this.#keepRun(at, run.end);
        at = run.end;
      }
    } catch (error) {
      if (this.#failure) return;
      const { code, message } = explain(error);
      this.#failure = new VdmountError(
        code,
        `cannot keep the old bytes that the guest overwrites: ${message}`,
      );
      this.onFailure(this.#failure);
    }
  }

  /** The store reads as zeros already, so only data is copied. */
  async #keepRun(start: number, end: number): Promise<void> {
    for await (const { offset, length, kind, depth } of this.live.extents(
      start,
      end - start,
      !!this.parent,
    )) {
      const to = offset + length;
      if (this.parent && (depth > 0 || kind === 'hole')) {
        // Its first and last block may be stored, for the sake of a neighbour.
        const inner = Math.min(to, this.#blockEnd(offset));
        await this.#keepInherited(offset, inner);
        await this.#keepInherited(Math.max(inner, alignDown(to, this.#blockSize)), to);
      } else if (this.parent || kind === 'data') {
        if (kind === 'data') await this.#copy(offset, to);
        this.#stored.mark(offset, to);
      }
    }
    this.#changed.mark(start, end);
  }

  async #keepInherited(start: number, end: number): Promise<void> {
    if (this.#inherited.pages.size < MOST_PAGES) this.#inherited.mark(start, end);
    else await this.#copy(start, end);
  }

  async #copy(start: number, end: number): Promise<void> {
    for (let at = start; at < end; at += LARGEST_COPY) {
      if (at > start) await pause();
      this.#check();
      await withBuffer(Math.min(LARGEST_COPY, end - at), async (bytes) => {
        await this.live.read(bytes, at);
        await this.store.write(bytes, at);
      });
    }
  }
}
