// A floppy's file, which an emulator may truncate and write anew. The disk itself keeps its size.
//
// 1. A truncation changes no byte of the disk. Only the file's length remembers it, and only until the mount ends.
// 2. Every byte within that length is on the disk, as a read would give it.
// So a rewrite that stops, for whatever reason, leaves its bytes and behind them the old ones.
import { Mutex } from 'async-mutex';
import { VdmountError } from '../../base/error.js';
import type { Extent, ResizableDisk, WritableDisk } from '../../disk/disk.js';

export class FloppyFile implements ResizableDisk {
  size: number;
  readonly capacity: number;
  /** Set while it has been emptied and has grown again, with nothing written. */
  #isBlanked = false;
  #isUnwritten = false;
  /** Whether its length has changed since `remark` was last asked. */
  #hasNews = false;
  readonly #changes = new Mutex();

  constructor(private readonly disk: WritableDisk) {
    this.size = this.capacity = disk.size;
  }

  read(into: Buffer, offset: number): Promise<void> {
    return this.disk.read(into, offset);
  }

  extents(offset: number, length: number): AsyncIterable<Extent> {
    return this.disk.extents(offset, length);
  }

  /** Unlike other disks, it grows with a write: to zero the range first would put a third thing there. */
  write(data: Buffer, offset: number): Promise<void> {
    return this.#changes.runExclusive(async () => {
      await this.#growTo(offset);
      await this.disk.write(data, offset);
      this.#isUnwritten = this.#isBlanked = false;
      if (offset + data.length > this.size) this.#setSize(offset + data.length);
    });
  }

  zero(offset: number, length: number): Promise<void> {
    return this.#changes.runExclusive(() => this.disk.zero(offset, length));
  }

  resize(size: number): Promise<void> {
    return this.#changes.runExclusive(async () => {
      if (size > this.capacity) throw new VdmountError('EFBIG', `the floppy has only ${this.capacity} bytes`);
      this.#isUnwritten ||= size < this.size;
      this.#isBlanked ||= this.#isUnwritten && size > this.size;
      await this.#growTo(size);
      this.#setSize(size);
    });
  }

  flush(): Promise<void> {
    return this.disk.flush();
  }

  /** The disk belongs to whoever opened it. */
  async close(): Promise<void> {}

  /** What people should hear, once, of a rewrite that its writer has left unfinished. */
  remark(): string | undefined {
    const { size, capacity } = this;
    if (!this.#hasNews) return undefined;
    this.#hasNews = false;
    if (this.#isBlanked)
      return 'was truncated and extended with nothing written, so zeros have replaced what was cut off';
    if (size === capacity) return undefined;
    return `was truncated, and left at ${size} of its ${capacity} bytes; the disk keeps its earlier bytes behind those, and the next mount shows them`;
  }

  async #growTo(size: number): Promise<void> {
    if (size <= this.size) return;
    await this.disk.zero(this.size, size - this.size);
    this.#setSize(size);
  }

  #setSize(size: number): void {
    this.size = size;
    this.#hasNews = true;
  }
}
