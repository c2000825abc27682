// A mount's writable disk as the guest gets it: the one place where jobs can see its writes coming.
import type { Extent, FileRange, WritableDisk } from '../../disk/disk.js';
import { hasCode } from '../../base/error.js';
import { isOverQuota } from '../../disk/quota.js';
import { WriteGate } from '../../disk/write-gate.js';

/** Called before a range changes. The write waits for its promise, if it has one, and that must never reject. */
export type BeforeWrite = (start: number, end: number) => Promise<void> | undefined;

export class GuestDisk implements WritableDisk {
  readonly size: number;
  readonly gate = new WriteGate();
  /** Each applies to the writes that begin while it is in here. */
  readonly beforeWrite = new Set<BeforeWrite>();
  /** Set while jobs may be taking space. It makes them give that back, and then a write that found none is repeated. */
  makeRoom?: () => Promise<void>;
  /** What tells the extents. A job, which walks all of them, sets one that knows of preallocated holes. */
  allocation: Pick<WritableDisk, 'extents'>;
  readonly willRead: WritableDisk['willRead'];

  constructor(private readonly disk: WritableDisk) {
    this.allocation = disk;
    this.size = disk.size;
    this.willRead = disk.willRead?.bind(disk);
  }

  read(into: Buffer, offset: number): Promise<void> {
    return this.disk.read(into, offset);
  }

  findInFiles(offset: number, length: number, into: FileRange[]): boolean {
    return this.disk.findInFiles?.(offset, length, into) ?? false;
  }

  extents(offset: number, length: number, shallow?: boolean): AsyncIterable<Extent> {
    return this.allocation.extents(offset, length, shallow);
  }

  write(data: Buffer, offset: number): Promise<void> {
    return this.#withRoom(() =>
      this.#change(offset, offset + data.length, () => this.disk.write(data, offset)),
    );
  }

  zero(offset: number, length: number): Promise<void> {
    return this.#withRoom(() => this.#change(offset, offset + length, () => this.disk.zero(offset, length)));
  }

  flush(): Promise<void> {
    return this.#withRoom(() => this.disk.flush());
  }

  /** The disk belongs to whoever opened it. */
  async close(): Promise<void> {}

  #change(start: number, end: number, change: () => Promise<void>): Promise<void> {
    return this.gate.pass(start, end, () => {
      let ready: Promise<unknown> | undefined;
      for (const before of this.beforeWrite) {
        const done = before(start, end);
        ready = ready && done ? Promise.all([ready, done]) : (ready ?? done);
      }
      return ready ? ready.then(change) : change();
    });
  }

  #withRoom(work: () => Promise<void>): Promise<void> {
    const { makeRoom } = this;
    if (!makeRoom) return work();
    return work().catch(async (error: unknown) => {
      if (!hasCode(error, 'ENOSPC', 'EDQUOT') || isOverQuota(error)) throw error;
      await makeRoom();
      return work();
    });
  }
}
