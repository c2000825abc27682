// Local files and block devices, for writing.
import { fdatasyncSync, futimesSync, write, writeSync, type Stats } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { promisify } from 'node:util';
import { Barrier } from '../../disk/barrier.js';
import type { ResizableDisk } from '../../disk/disk.js';
import type { Keeper } from '../../disk/keeper.js';
import { explain, fromErrno, hasCode, VdmountError } from '../../base/error.js';
import { writeZeros } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { KiB } from '../../base/units.js';
import { nativeIo, PUNCH_HOLE } from '../../native/io.js';
import { CopyFlow } from './copy-flow.js';
import { EarlyWriteOut } from './early-write-out.js';
import { FileDisk, openHandle, type FileOptions } from './file.js';
import { KeeperProcess } from './keeper.js';
import { lockHandle, lockName, releaseWith } from './lock.js';
import { isOutOfRoom, reclaimRoom } from './room.js';
import { giveToSudoCaller } from './sudo.js';

const writeInPool = promisify(write);

/** A write that takes this long was made to wait by the kernel, and so will the next ones be. */
const SLOW_WRITE_MS = 50;
const POOL_SPELL_MS = 500;
/** A sync of so little, on a disk so quick, takes hardly longer than the hand-off to the pool and back. */
const SMALL_SYNC = 256 * KiB;
const QUICK_SYNC_MS = 2;
/** From this size on, ext4 fills blocks a third faster if one call has allocated them. Other file systems may lose by it. */
const LARGE_FILL = 256 * KiB;
/** Beside so much, the hand-off to the pool is nothing. */
const LARGE_COPY_WRITE = 512 * KiB;
const EXT4 = 0xef53;

export type FileStep = 'write' | 'resize' | 'sync';

/** Told how each step ends. An error is as the system gave it. */
export interface FileWatcher {
  succeeded(step: FileStep): void;
  failed(error: unknown, step: FileStep): void;
}

export class WritableFile extends FileDisk implements ResizableDisk {
  /** Whether a write that finds no room has the process's caches give theirs back. */
  takesRoomFromCaches = true;
  watcher?: FileWatcher;
  #copy?: CopyFlow;
  #usePoolUntil = 0;
  #unsyncedBytes = 0;
  #syncsAreQuick = false;
  #isOnExt4?: boolean;
  readonly #writeOut = new EarlyWriteOut(() => nativeIo.writeOut(this.handle.fd));
  readonly #barrier = new Barrier(() => this.#attempt('sync', this.sync()));

  get descriptor(): number {
    return this.handle.fd;
  }

  /** Has the disk work as the data comes, so that a last sync finds little left to do. */
  expectSync(): void {
    this.#writeOut.expectSync();
  }

  /** Makes it the target of a copy. Its large writes then go to the pool, while this thread gets the next data. */
  expectCopy(): void {
    this.#copy ??= new CopyFlow(() => this.uncache().then(() => this.flush()));
  }

  /** Writes into the page cache on this thread, unless that has lately held up the event loop. */
  async write(data: Buffer, offset: number): Promise<void> {
    const { fd } = this.handle;
    const started = performance.now();
    const inline = started >= this.#usePoolUntil && !(this.#copy && data.length >= LARGE_COPY_WRITE);
    try {
      for (let done = 0; done < data.length;) {
        if (inline) done += writeSync(fd, data, done, data.length - done, offset + done);
        else done += (await writeInPool(fd, data, done, data.length - done, offset + done)).bytesWritten;
      }
    } catch (error) {
      const wantsRoom = this.takesRoomFromCaches && isOutOfRoom(error);
      if (wantsRoom && (await reclaimRoom(this.stats.dev, started))) return await this.write(data, offset);
      this.watcher?.failed(error, 'write');
      throw explain(error, { image: this.label, offset });
    } finally {
      this.#unsyncedBytes += data.length;
      this.#barrier.touch();
    }
    const now = performance.now();
    if (now - started > SLOW_WRITE_MS) this.#usePoolUntil = now + POOL_SPELL_MS;
    this.size = Math.max(this.size, offset + data.length);
    this.#writeOut.wrote(data.length, now);
    this.watcher?.succeeded('write');
    if (this.#copy) await this.#copy.wrote(data.length);
  }

  /** A failure is left for the write to report. */
  willFill(offset: number, length: number): void {
    if (length < LARGE_FILL || performance.now() < this.#usePoolUntil) return;
    const { fd } = this.handle;
    if ((this.#isOnExt4 ??= nativeIo.fileSystemType(fd) === EXT4)) nativeIo.reserve(fd, offset, length);
  }

  async zero(offset: number, length: number): Promise<void> {
    if (length === 0) return;
    const result = await nativeIo.fallocate(this.handle.fd, PUNCH_HOLE, offset, length);
    this.#barrier.touch();
    if (result === 0) return;
    const error = result && fromErrno(result, { image: this.label, offset });
    // A device refuses ranges that are not whole sectors; some file systems punch no holes at all.
    if (error && !hasCode(error, 'ENOTSUP', 'EINVAL', 'ENOSYS')) throw error;
    await writeZeros(this, offset, length);
  }

  /** Reserves space for a range that holds nothing yet, growing the file. False if that cannot be done here. */
  async allocate(offset: number, length: number): Promise<boolean> {
    const result = await nativeIo.fallocate(this.handle.fd, 0, offset, length);
    const error = result && fromErrno(result, { image: this.label, offset });
    if (error && !hasCode(error, 'ENOTSUP', 'ENOSYS')) throw error;
    if (result === 0) this.size = Math.max(this.size, offset + length);
    this.#barrier.touch();
    return result === 0;
  }

  flush(): Promise<void> {
    return this.#barrier.wait();
  }

  startKeeper(script: string): Keeper {
    return new KeeperProcess(this.handle.fd, script);
  }

  override async close(): Promise<void> {
    await this.#copy?.running;
    await this.#writeOut.running;
    await super.close();
  }

  /** Completes the lock of a file that `createFile` made, once it has its lasting name. */
  async checkLock(path: string): Promise<void> {
    releaseWith(this.handle, await lockName(this.handle, path, { writable: true, takesOver: true }));
  }

  /** Only root may give a file away, and some file systems have no owners. The result tells what came of it. */
  async setOwner(owner?: Pick<Stats, 'uid' | 'gid'>): Promise<Stats> {
    const { handle } = this;
    if (owner)
      await handle.chown(owner.uid, owner.gid).catch(() => handle.chown(-1, owner.gid).catch(() => {}));
    return handle.stat();
  }

  /** Some file systems have no modes. The result tells what came of it. */
  async setMode(mode: number): Promise<Stats> {
    await this.handle.chmod(mode).catch(() => {});
    return this.handle.stat();
  }

  /** In milliseconds. Only the owner and root may, so for others the file keeps the time of its last write. */
  setModified(time: number): void {
    try {
      futimesSync(this.handle.fd, this.stats.atime, new Date(time));
    } catch {
      // Some file systems keep no times at all.
    }
  }

  /** Drops the file's synced pages from the page cache, and starts writing out the others. */
  async uncache(): Promise<void> {
    await nativeIo.uncache(this.handle.fd);
  }

  /** A device keeps its size: it cannot grow, and shrinking it is not needed. */
  async resize(size: number): Promise<void> {
    if (this.stats.isFile()) {
      await this.#attempt('resize', this.handle.truncate(size));
      this.size = size;
      this.#barrier.touch();
    } else if (size > this.size) {
      throw new VdmountError('ENOSPC', 'the device is full', { image: this.label });
    }
  }

  /** Use `flush`, which shares this among callers and remembers a failure. */
  protected async sync(): Promise<void> {
    const [bytes, started] = [this.#unsyncedBytes, performance.now()];
    this.#unsyncedBytes = 0;
    if (this.#syncsAreQuick && bytes <= SMALL_SYNC) fdatasyncSync(this.handle.fd);
    else await this.handle.datasync();
    const now = performance.now();
    this.#syncsAreQuick = now - started < QUICK_SYNC_MS;
    this.#writeOut.synced(bytes, now);
  }

  #attempt(step: FileStep, call: Promise<void>): Promise<void> {
    return call.then(
      () => this.watcher?.succeeded(step),
      (error: unknown) => {
        this.watcher?.failed(error, step);
        throw explain(error, { image: this.label });
      },
    );
  }
}

export async function openWritableFile(path: string, options: FileOptions = {}): Promise<WritableFile> {
  return new WritableFile(...(await openHandle(path, true, options)));
}

/** Makes a folder's entries durable, after a file was created in it or renamed. */
export async function syncFolder(path: string): Promise<void> {
  try {
    const folder = await open(path, 'r');
    await folder.sync().finally(() => folder.close());
  } catch (error) {
    // Some shares sync no folders, and a drop box cannot be opened. There is nothing more to ask of them.
    if (!hasCode(error, 'EINVAL', 'ENOTSUP', 'ENOSYS', 'EBADF', 'EACCES')) throw error;
  }
}

/** Makes a file that must not exist yet. Errors call it `shownAs`. */
export async function createFile(path: string, shownAs = path, mode?: number): Promise<WritableFile> {
  let handle: FileHandle | undefined;
  try {
    handle = await open(path, 'wx+', mode);
    giveToSudoCaller(handle.fd);
    await lockHandle(handle, true);
    return new WritableFile(handle, shownAs, 0, await handle.stat());
  } catch (error) {
    await handle?.close();
    throw explain(error, { image: printable(shownAs) });
  }
}
