// Open files, and every use of a disk. What fails here rejects with a Refusal, already logged.
import { constants } from 'node:fs';
import { isResizable, isWritable, type ResizableDisk, type WritableDisk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { VdmountError } from '../../base/error.js';
import type { Counters } from '../../base/report.js';
import { SEEK_DATA } from '../../native/io.js';
import type { Action, Faults, Refusal } from '../faults.js';
import { FloppyFile } from './floppy-file.js';
import { asFile, pathOf, refuse, type File, type Node, type Tree } from './tree.js';

const KEEP_SIZE = 0x01;
const PUNCH_HOLE = 0x02;
const ZERO_RANGE = 0x10;

export interface Handle {
  readonly id: number;
  readonly file: File;
  readonly flags: number;
  /** Whether the kernel bypasses its page cache for this handle. */
  readonly direct: boolean;
}

function opensForWriting(flags: number): boolean {
  return (flags & (constants.O_WRONLY | constants.O_RDWR)) !== 0;
}

export class Files {
  readonly #handles = new Map<number, Handle>();
  readonly #unsynced = new Set<File>();
  /** Failed syncs that nobody was waiting for. The file's next fsync reports them. */
  readonly #untold = new Map<File, Refusal>();
  #lastId = 0;
  #busy = 0;
  #onIdle?: () => void;

  constructor(
    private readonly tree: Tree,
    private readonly faults: Faults,
    private readonly counters: Counters,
  ) {}

  open(node: Node, flags: number, direct: boolean): Handle {
    const file = asFile(node);
    // Root passes the kernel's check of the mode.
    if (opensForWriting(flags) && !isWritable(file.disk)) refuse('EACCES');
    do this.#lastId = (this.#lastId % 0x7fffffff) + 1;
    while (this.#handles.has(this.#lastId));
    const handle = { id: this.#lastId, file, flags, direct };
    this.#handles.set(handle.id, handle);
    file.opens++;
    return handle;
  }

  handle(id: number): Handle {
    return this.#handles.get(id) ?? refuse('EBADF');
  }

  /** The given files that could have changed pages in a memory mapping. */
  openForWriting(): File[] {
    const handles = [...this.#handles.values()].filter(
      ({ file, flags }) => !file.scratch && opensForWriting(flags),
    );
    return [...new Set(handles.map(({ file }) => file))];
  }

  release({ id, file, flags }: Handle): void {
    this.#handles.delete(id);
    if (opensForWriting(flags)) this.#remarkOn(file);
    if (--file.opens > 0) return;
    this.tree.collect(file);
    if (this.#unsynced.has(file)) this.#syncUnasked(file);
  }

  /**
   * QEMU learns the alignment that O_DIRECT needs by reading one byte. If that works it assumes 4 KiB,
   * and then cannot write a disk of another size. So that read fails, as on a local file system.
   */
  forReading(id: number, offset: number, length: number): File {
    const { file, flags } = this.handle(id);
    return length === 1 && offset === 0 && flags & constants.O_DIRECT ? refuse('EINVAL') : file;
  }

  /** How much of a read lies within the file. */
  readable({ disk }: File, offset: number, length: number): number {
    return Math.max(0, Math.min(length, disk.size - offset));
  }

  /** `into` is as long as `readable` allows. This is the hot path, so it does without `#use`. */
  async read(file: File, into: Buffer, offset: number): Promise<void> {
    this.#busy++;
    try {
      if (this.readable(file, offset, into.length) < into.length) refuse('EIO');
      if (into.length > 0) await file.disk.read(into, offset);
      this.counters.bytesRead += into.length;
    } catch (error) {
      throw this.faults.report(error, 'read', pathOf(file), offset);
    } finally {
      this.#leave();
    }
  }

  /** For a read that the transport has answered by itself. */
  countRead(length: number): void {
    this.counters.bytesRead += length;
  }

  /** Resolves to the count. As on a block device, a fixed file takes what fits and then is full. */
  write({ file, direct }: Handle, data: Buffer, offset: number, flags: number): Promise<number> {
    return this.#use('write', file, offset, async () => {
      const disk = writable(file);
      const capacity = capacityOf(disk);
      if (offset + data.length > capacity) {
        if (offset >= capacity) throw full(capacity);
        this.faults.report(full(capacity), 'write', pathOf(file), capacity);
        data = data.subarray(0, capacity - offset);
      } else if (offset + data.length > disk.size && capacity === Infinity) {
        await (disk as ResizableDisk).resize(offset + data.length);
      }
      await disk.write(data, offset);
      this.#changed(file);
      this.counters.bytesWritten += data.length;
      // After a cached write the kernel sends the fsync itself. O_SYNC includes O_DSYNC.
      if ((direct || flags & constants.O_DIRECT) && flags & constants.O_DSYNC) await this.sync(file);
      return data.length;
    });
  }

  sync(file: File): Promise<void> {
    return this.#use('sync', file, undefined, async () => {
      this.#unsynced.delete(file);
      if (isWritable(file.disk)) await file.disk.flush();
      const untold = this.#untold.get(file);
      if (this.#untold.delete(file)) throw untold;
    });
  }

  truncate(file: File, size: number): Promise<void> {
    return this.#use('resize', file, undefined, async () => {
      const disk = writable(file);
      if (size === disk.size) return;
      if (!isResizable(disk))
        throw new VdmountError(
          'EPERM',
          `it keeps its ${disk.size} bytes, since only a floppy can be truncated`,
        );
      await disk.resize(size);
      this.#changed(file);
      if (file.opens === 0) this.#remarkOn(file);
    });
  }

  /** Editors save by renaming a new file over the old. A resizable given file takes the content. */
  async rename(from: Node, name: string, to: Node, newName: string): Promise<void> {
    const [heir, given] = [this.tree.lookup(from, name), this.tree.find(to, newName)];
    const saves = heir.scratch && heir.kind === 'file' && given?.kind === 'file' && !given.scratch;
    if (!saves || !isResizable(given.disk)) return this.tree.rename(from, name, to, newName);
    const { disk } = given;
    await this.#use('write', given, 0, async () => {
      const content = await readBytes(heir.disk, 0, heir.disk.size, name);
      if (content.length > disk.size) await disk.resize(content.length);
      await disk.write(content, 0);
      await disk.resize(content.length);
      await disk.flush();
    });
    this.tree.succeed(given, heir);
  }

  fallocate(file: File, mode: number, offset: number, length: number): Promise<void> {
    return this.#use('zero', file, offset, async () => {
      if (mode & ~(KEEP_SIZE | PUNCH_HOLE | ZERO_RANGE)) refuse('EOPNOTSUPP');
      const disk = writable(file);
      const inside = this.readable(file, offset, length);
      if (inside < length && !(mode & KEEP_SIZE)) {
        if (offset + length > capacityOf(disk)) throw full(capacityOf(disk));
        await (disk as ResizableDisk).resize(offset + length);
      }
      if (inside > 0 && mode & (PUNCH_HOLE | ZERO_RANGE)) await disk.zero(offset, inside);
      this.#changed(file);
    });
  }

  /** SEEK_DATA or SEEK_HOLE. The end of the file counts as a hole. */
  seek(file: File, offset: number, whence: number): Promise<number> {
    return this.#use('seek', file, offset, async () => {
      const { size } = file.disk;
      if (offset < 0 || offset >= size) refuse('ENXIO');
      for await (const extent of file.disk.extents(offset, size - offset)) {
        if ((extent.kind === 'data') === (whence === SEEK_DATA)) return extent.offset;
      }
      return whence === SEEK_DATA ? refuse('ENXIO') : size;
    });
  }

  /** For when no more requests can come: waits for those running, and syncs what was never released. */
  async drain(): Promise<void> {
    await this.#idle();
    for (const { file } of this.#handles.values()) this.#remarkOn(file);
    for (const file of [...this.#unsynced]) this.#syncUnasked(file);
    await this.#idle();
    this.faults.endPeriod();
  }

  #syncUnasked(file: File): void {
    this.sync(file).catch((refusal: Refusal) => this.#untold.set(file, refusal));
  }

  #remarkOn(file: File): void {
    const remark = file.disk instanceof FloppyFile && file.disk.remark();
    if (remark) this.faults.remark(pathOf(file), remark);
  }

  #changed(file: File): void {
    file.mtime = Date.now();
    if (!file.scratch) this.#unsynced.add(file);
  }

  async #use<T>(action: Action, file: File, offset: number | undefined, work: () => Promise<T>): Promise<T> {
    this.#busy++;
    try {
      return await work();
    } catch (error) {
      throw this.faults.report(error, action, pathOf(file), offset);
    } finally {
      this.#leave();
    }
  }

  #leave(): void {
    if (--this.#busy === 0) this.#onIdle?.();
  }

  async #idle(): Promise<void> {
    if (this.#busy > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve));
  }
}

function writable({ disk }: File): WritableDisk {
  if (isWritable(disk)) return disk;
  throw new VdmountError('EACCES', 'it is read-only');
}

/** How far a write may reach. A resizable disk has a limit of its own. */
function capacityOf(disk: WritableDisk): number {
  if (disk instanceof FloppyFile) return disk.capacity;
  return isResizable(disk) ? Infinity : disk.size;
}

function full(capacity: number): VdmountError {
  return new VdmountError('ENOSPC', `the disk has only ${capacity} bytes`);
}
