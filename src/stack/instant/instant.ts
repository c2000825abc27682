// A disk as it was at one instant, while its guest goes on writing: copy-before-write.
//
// The instant shows exactly the writes that had begun by then, so taking it makes no write wait. Before a later write
// changes a block, the old bytes go into a nameless qcow2 on the disk's own parent. What the parent holds is not
// copied, and memory is a bit for each block.
import { withBuffer } from '../../disk/buffers.js';
import type { Disk, Extent, ResizableDisk, WritableDisk } from '../../disk/disk.js';
import { explain, VdmountError } from '../../disk/error.js';
import { pause } from '../../disk/io.js';
import { Marks } from '../../disk/marks.js';
import { RangeLock } from '../../disk/range-lock.js';
import { silentLog } from '../../disk/report.js';
import { alignDown, alignUp, KiB, MiB } from '../../disk/units.js';
import { createQcow2 } from '../../formats/qcow2/create/empty.js';
import { HeaderStore } from '../../formats/qcow2/metadata/header-store.js';
import { readHeader } from '../../formats/qcow2/metadata/header.js';
import { Qcow2Writer } from '../../formats/qcow2/write/writer.js';
import { namelessFile } from '../../sources/file/nameless.js';
import type { GuestDisk } from './guest-disk.js';

/** Blocks are 4 KiB, or as much larger as keeps their bits within 8 MiB. */
const SMALLEST_BLOCK_BITS = 12;
const MOST_BLOCKS = 2 ** 26;
const PAGE = 4 * KiB;
const LARGEST_COPY = MiB;

export class Instant implements Disk {
  readonly size: number;
  readonly #blockSize: number;
  /** The blocks that the store shows. No other has changed since the instant. */
  readonly #kept: Marks;
  readonly #locks = new RangeLock();
  /** Resolves when the writes that were running at the instant have ended. */
  #complete?: Promise<void>;
  #failure?: VdmountError;
  #closing?: Promise<void>;

  private constructor(
    private readonly live: GuestDisk,
    private readonly file: ResizableDisk,
    private readonly store: WritableDisk,
    private readonly hasParent: boolean,
    private readonly onFailure: (error: VdmountError) => void,
  ) {
    this.size = live.size;
    const blockBits = Math.max(SMALLEST_BLOCK_BITS, Math.ceil(Math.log2(this.size / MOST_BLOCKS)));
    this.#blockSize = 2 ** blockBits;
    this.#kept = new Marks(blockBits, PAGE);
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
    const file = await namelessFile();
    try {
      const { size } = live;
      await createQcow2(file, { size, extendedL2: true });
      const { header, bytes } = await readHeader(file);
      const store = new HeaderStore(file, header, bytes);
      const label = 'a temporary file';
      const writer = new Qcow2Writer({ label, size, file, store, parent, writeback: true, log: silentLog });
      return new Instant(live, file, writer, parent !== undefined, onFailure);
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  /** The instant is now. Call it once, before reading. */
  take(): void {
    const { gate, beforeWrite } = this.live;
    for (const { start, end, ended } of gate.running) void this.#locks.with(start, end, false, () => ended);
    this.#complete = gate.drained();
    beforeWrite.add(this.#keep);
  }

  /** Takes no lock, so that no write waits for a reader. Whatever was overwritten meanwhile is read again. */
  async read(into: Buffer, offset: number): Promise<void> {
    const end = offset + into.length;
    await this.#complete;
    const first = this.#kept.runAt(offset, end);
    if (!first.marked || first.end < end) await this.live.read(into, offset);
    for (const [from, to] of this.#kept.ranges(offset, end))
      await this.store.read(into.subarray(from - offset, to - offset), from);
    this.#check();
  }

  async *extents(start: number, length: number): AsyncIterable<Extent> {
    await this.#complete;
    for await (const { offset, length: whole, kind, depth } of this.live.extents(start, length)) {
      for (let at = offset; at < offset + whole;) {
        this.#check();
        const { marked, end } = this.#kept.runAt(at, offset + whole);
        if (!marked) yield { offset: at, length: end - at, kind, depth };
        else for await (const extent of this.store.extents(at, end - at)) yield { ...extent, at: undefined };
        at = end;
      }
    }
    this.#check();
  }

  close(): Promise<void> {
    this.live.beforeWrite.delete(this.#keep);
    this.#failure ??= new VdmountError('ECANCELED', 'the job has ended');
    return (this.#closing ??= this.#locks.with(0, Infinity, true, async () => {
      // Nothing in it is wanted any more.
      await this.store.close().catch(() => {});
      await this.file.close();
    }));
  }

  #check(): void {
    if (this.#failure) throw this.#failure;
  }

  readonly #keep = async (from: number, to: number): Promise<void> => {
    const [start, end] = [
      alignDown(from, this.#blockSize),
      Math.min(this.size, alignUp(to, this.#blockSize)),
    ];
    const first = this.#kept.runAt(start, end);
    if (this.#failure || start >= end || (first.marked && first.end === end)) return;
    try {
      await this.#locks.with(start, end, true, async () => {
        for (let at = start; at < end;) {
          const run = this.#kept.runAt(at, end);
          if (!run.marked) await this.#copy(at, run.end);
          at = run.end;
        }
      });
    } catch (error) {
      if (this.#failure) return;
      const { code, message } = explain(error);
      this.#failure = new VdmountError(
        code,
        `cannot keep the old bytes that the guest overwrites: ${message}`,
      );
      this.onFailure(this.#failure);
    }
  };

  async #copy(start: number, end: number): Promise<void> {
    const { live, store } = this;
    for await (const { offset, length, kind, depth } of live.extents(start, end - start)) {
      this.#check();
      if (depth > 0 && this.hasParent) continue;
      if (kind !== 'data') await store.zero(offset, length);
      for (let at = offset; kind === 'data' && at < offset + length; at += LARGEST_COPY) {
        if (at > offset) await pause();
        this.#check();
        await withBuffer(Math.min(LARGEST_COPY, offset + length - at), async (bytes) => {
          await live.read(bytes, at);
          await store.write(bytes, at);
        });
      }
    }
    this.#kept.mark(start, end);
  }
}
