// Local files and block devices, for reading.
import { constants, read, type Stats } from 'node:fs';
import { open, stat, type FileHandle } from 'node:fs/promises';
import { constants as os } from 'node:os';
import type { Disk, Extent, FileRange } from '../../disk/disk.js';
import { damaged, explain, fromErrno, hasCode, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { KiB } from '../../base/units.js';
import { nativeIo, SEEK_DATA, SEEK_HOLE } from '../../native/io.js';
import { lockImage } from './lock.js';
import { QuickDisk } from './quick-disk.js';
import { checkWriteBit } from './write-bit.js';

const SMALL_READ = 64 * KiB;

export interface FileOptions {
  /** Accept a block device too. */
  devices?: boolean;
  /** Take QEMU's locks. On by default. */
  lock?: boolean;
}

export class FileDisk implements Disk {
  protected readonly label: string;
  #tryCached = true;
  readonly #quickDisk = new QuickDisk();

  constructor(
    protected readonly handle: FileHandle,
    path: string,
    public size: number,
    /** As they were when the file was opened. */
    readonly stats: Stats,
  ) {
    this.label = printable(path);
  }

  /** Cached data is read on this thread, since a hand-off to the pool costs more than the copy. */
  read(into: Buffer, offset: number): Promise<void> {
    const done = this.#tryCached ? nativeIo.readCached(this.handle.fd, into, offset) : 0;
    if (done === into.length) return Promise.resolve();
    if (done === -os.errno.EOPNOTSUPP) this.#tryCached = false;
    const isOnItsWay = done > 0 || done === -os.errno.EAGAIN;
    if (!isOnItsWay || into.length > SMALL_READ) return this.#readInPool(into, offset, Math.max(0, done));
    return this.#quickDisk
      .delivers(() => nativeIo.readCached(this.handle.fd, into, offset) === into.length)
      .then((delivered) => (delivered ? undefined : this.#readInPool(into, offset, 0)));
  }

  findInFiles(at: number, length: number, into: FileRange[]): boolean {
    const [{ fd }, last] = [this.handle, into.at(-1)];
    if (last?.fd === fd && last.at + last.length === at) last.length += length;
    else into.push({ fd, at, length });
    return this.#tryCached;
  }

  async *extents(offset: number, length: number): AsyncIterable<Extent> {
    for (const end = offset + length; offset < end;) {
      const { kind, until } = this.#nextBoundary(offset);
      const next = Math.min(until, end);
      yield { offset, length: next - offset, kind, depth: 0, at: offset };
      offset = next;
    }
  }

  /** Compares on another core. False means only that the bytes have to be read to know. */
  async surelyEquals(offset: number, other: FileDisk, otherOffset: number, length: number): Promise<boolean> {
    return (await nativeIo.compare(this.handle.fd, offset, other.handle.fd, otherOffset, length)) === 0;
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  #nextBoundary(offset: number): { kind: Extent['kind']; until: number } {
    const unknown = { kind: 'data', until: Infinity } as const;
    // Asked first because it fails past the end: a file that shrank must not pass for zeros.
    const hole = nativeIo.seek(this.handle.fd, offset, SEEK_HOLE);
    if (hole !== offset) return hole > offset ? { kind: 'data', until: hole } : unknown;
    let data = nativeIo.seek(this.handle.fd, offset, SEEK_DATA);
    if (data === -os.errno.ENXIO) data = nativeIo.seek(this.handle.fd, 0, SEEK_END);
    return data > offset ? { kind: 'zero', until: data } : unknown;
  }

  #readInPool(into: Buffer, offset: number, done: number): Promise<void> {
    return new Promise((resolve, reject) => this.#readRest(into, offset, done, resolve, reject));
  }

  #readRest(
    into: Buffer,
    offset: number,
    done: number,
    resolve: () => void,
    reject: (e: Error) => void,
  ): void {
    read(this.handle.fd, into, done, into.length - done, offset + done, (error, count) => {
      const place = { image: this.label, offset: offset + done };
      if (error) reject(explain(error, place));
      else if (count === 0) reject(damaged('the file ends too soon', place));
      else if (done + count < into.length) this.#readRest(into, offset, done + count, resolve, reject);
      else resolve();
    });
  }
}

const SEEK_END = 2;

function checkKind(stats: Stats, devices: boolean): void {
  if (stats.isFile() || (devices && stats.isBlockDevice())) return;
  if (stats.isDirectory())
    throw new VdmountError(
      'EISDIR',
      'this is a folder, not an image; a mount with --all-disks shows the disks in it',
    );
  throw new VdmountError('EINVAL', `this is not a regular file${devices ? ' or a block device' : ''}`);
}

function deviceSize({ fd }: FileHandle): number {
  const end = nativeIo.seek(fd, 0, SEEK_END);
  if (end < 0) throw fromErrno(end);
  return end;
}

/** Opens, checks and locks. Only the owner and root may ask that the access time be left alone. */
export async function openHandle(
  path: string,
  writable: boolean,
  { devices = false, lock = true }: FileOptions,
): Promise<[handle: FileHandle, path: string, size: number, stats: Stats]> {
  let handle: FileHandle | undefined;
  try {
    // Checked before opening, which alone can set a device going, and after, in case of a swap.
    const seen = await stat(path);
    checkKind(seen, devices);
    if (writable) checkWriteBit(path);
    // O_EXCL on a block device fails if it is mounted.
    const access = writable ? constants.O_RDWR | (seen.isBlockDevice() ? constants.O_EXCL : 0) : 0;
    const flags = access | constants.O_NONBLOCK | constants.O_NOCTTY;
    handle = await open(path, flags | constants.O_NOATIME).catch((error: unknown) => {
      if (!hasCode(error, 'EPERM')) throw error;
      return open(path, flags);
    });
    if (lock) await lockImage(handle, path, writable);
    const stats = await handle.stat();
    checkKind(stats, devices);
    // Whoever held the lock until now may have put another file under the name.
    if (lock && writable && (await stat(path)).ino !== stats.ino)
      throw new VdmountError('EBUSY', 'another process replaced it while it was being opened');
    return [handle, path, stats.isFile() ? stats.size : deviceSize(handle), stats];
  } catch (error) {
    await handle?.close();
    throw explain(error, { image: printable(path) });
  }
}

export async function openFile(path: string, options: FileOptions = {}): Promise<FileDisk> {
  return new FileDisk(...(await openHandle(path, false, options)));
}
