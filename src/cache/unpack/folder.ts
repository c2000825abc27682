// The folder that keeps the results of passes:
//
//     DIR/unpacked-v1/KEY         a result. Whoever reads it holds a reader's lock.
//     DIR/unpacked-v1/KEY.part    a pass that is running, if it is locked, or else one that was killed
//
// A sound file is renamed or removed only under the writer's lock. Anyone may delete the folder at any time.
import { constants, type Stats } from 'node:fs';
import { lstat, mkdir, open, readdir, rename, stat, statfs, unlink, utimes } from 'node:fs/promises';
import { homedir } from 'node:os';
import { basename, isAbsolute, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../../base/error.js';
import { openFile, type FileDisk } from '../../sources/file/file.js';
import { openWritableFile, type WritableFile } from '../../sources/file/writable-file.js';

const VERSIONED_FOLDER = 'unpacked-v1';
const PART = '.part';
const OUR_NAME = /^[0-9a-f]{32}(\.part)?$/;
const [PRIVATE_FOLDER, PRIVATE_FILE, OTHERS_MAY_WRITE] = [0o700, 0o600, 0o022];
const STAT_BLOCK = 512;
const [LOCK_ATTEMPTS, LOCK_PAUSE_MS] = [100, 50];

const ignore = (): undefined => undefined;

function ifLockedOrGone(error: unknown): undefined {
  if (!hasCode(error, 'EBUSY', 'ENOENT')) throw error;
}

/** systemd's for the service, or else the user's. */
export function defaultCacheFolder(): string {
  const { CACHE_DIRECTORY: service = '', XDG_CACHE_HOME: user = '' } = process.env;
  if (basename(service) === 'vdmount' && !service.includes(':')) return service;
  return join(isAbsolute(user) ? user : join(homedir(), '.cache'), 'vdmount');
}

export async function freeRoom(folder: string): Promise<number> {
  const { bavail, bsize, blocks } = await statfs(folder);
  // Some network and FUSE file systems report no sizes at all.
  return blocks === 0 ? Infinity : bavail * bsize;
}

async function isAt(path: string, { stats }: FileDisk): Promise<boolean> {
  return (await lstat(path).catch(ignore))?.ino === stats.ino;
}

/** Nothing if another process has it, or has just renamed or removed it. */
async function lock(path: string): Promise<WritableFile | undefined> {
  const file = await openWritableFile(path).catch(ifLockedOrGone);
  if (!file || (await isAt(path, file))) return file;
  await file.close();
}

export class CacheFolder {
  private constructor(readonly path: string) {}

  static async open(cache: string): Promise<CacheFolder> {
    const path = resolve(cache, VERSIONED_FOLDER);
    await mkdir(path, { recursive: true, mode: PRIVATE_FOLDER });
    // Checksums find damage, not forgery.
    const { uid, mode } = await stat(path);
    if (uid !== process.geteuid!() || mode & OTHERS_MAY_WRITE)
      throw new Error('another user may write to it');
    return new CacheFolder(path);
  }

  /** A result, which counts as used now. */
  async read(name: string): Promise<FileDisk | undefined> {
    const [path, now] = [join(this.path, name), new Date()];
    await utimes(path, now, now).catch(ignore);
    // A writer has its lock on a result only for a moment, to name it or to remove it.
    for (let attempt = 0; attempt < LOCK_ATTEMPTS; attempt++) {
      const file = await openFile(path).catch(ifLockedOrGone);
      if (file || !(await lstat(path).catch(ignore))) return file;
      await sleep(LOCK_PAUSE_MS);
    }
  }

  /** Removes a damaged result, whoever else reads it. */
  async discard(name: string, file: FileDisk): Promise<void> {
    const path = join(this.path, name);
    if (await isAt(path, file)) await unlink(path).catch(ignore);
  }

  /** An empty file for a pass. Nothing if another process is at it. */
  async begin(name: string): Promise<WritableFile | undefined> {
    const path = join(this.path, name + PART);
    await mkdir(this.path, { recursive: true, mode: PRIVATE_FOLDER });
    await (await open(path, constants.O_CREAT | constants.O_NOFOLLOW, PRIVATE_FILE)).close();
    const file = await lock(path);
    await file?.resize(0).catch((error: unknown) => file.close().then(() => Promise.reject(error)));
    return file;
  }

  /** Makes the file of a pass the result. False if it has been deleted meanwhile. */
  async finish(name: string, file: WritableFile): Promise<boolean> {
    const path = join(this.path, name);
    await file.flush();
    if (!(await isAt(path + PART, file))) return false;
    await rename(path + PART, path);
    return true;
  }

  abandon(name: string, file: WritableFile): Promise<void> {
    return this.discard(name + PART, file);
  }

  /** Removes what killed passes left, then the results used longest ago, until `enough` says so of the room taken. */
  async evict(enough: (taken: number) => boolean | Promise<boolean>): Promise<void> {
    const files: [path: string, stats: Stats][] = [];
    for (const name of (await readdir(this.path).catch(ignore)) ?? []) {
      const stats = OUR_NAME.test(name) && (await lstat(join(this.path, name)).catch(ignore));
      if (stats) files.push([join(this.path, name), stats]);
    }
    const age = ([path, { mtimeMs }]: [string, Stats]): number => (path.endsWith(PART) ? 0 : mtimeMs);
    let taken = files.reduce((sum, [, { blocks }]) => sum + blocks * STAT_BLOCK, 0);
    for (const [path, { blocks }] of files.sort((one, other) => age(one) - age(other))) {
      if (!path.endsWith(PART) && (await enough(taken))) return;
      const unused = await lock(path).catch(ignore);
      if (!unused) continue;
      await unlink(path).catch(ignore);
      await unused.close();
      taken -= blocks * STAT_BLOCK;
    }
  }
}
