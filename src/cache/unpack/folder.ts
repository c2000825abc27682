// The folder that keeps the results of passes:
//
//     DIR/unpacked-v1/NAME.v2         a result
//     DIR/unpacked-v1/NAME.v2.part    a pass that is running, if it is locked, or else one that was killed
//
// Whoever makes or uses a result marks it as in use. Neither such a result is evicted, nor one of a pinned image.
// Where locks do not hold, each user has a lock file in DIR/unpacked-v1/users,
// and while there is another, results go only for want of room. But anyone may delete the folder at any time.
import { constants, existsSync, lstatSync, readdirSync, unlinkSync } from 'node:fs';
import { lstat, mkdir, open, rename, unlink, utimes, type FileHandle } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { hasCode } from '../../base/error.js';
import { userFolder } from '../../base/folders.js';
import { orElse } from '../../base/or-else.js';
import { nativeIo } from '../../native/io.js';
import {
  checkCacheFolder,
  isMarkedInUse,
  markInUse,
  PRIVATE_FILE,
  PRIVATE_FOLDER,
  roomTakenBy,
} from '../../sources/file/cache-folder.js';
import { CacheNames } from '../../sources/file/cache-names.js';
import { openFile, type FileDisk } from '../../sources/file/file.js';
import { lockByFile, type Release } from '../../sources/file/lock-files.js';
import { offerRoom, spareRoomIn } from '../../sources/file/room.js';
import { openWritableFile, type WritableFile } from '../../sources/file/writable-file.js';

export const FOLDER = 'unpacked-v1';
const USERS = 'users';
const TRIAL_BYTE = 0;
export const [RESULT, PART] = ['.v2', '.v2.part'];
export const OUR_FILE = /^([0-9a-f]{32})\.v2(\.part)?$/;
/** Version 1 of a result, which is not encrypted. */
export const CLEAR_FILE = /^([0-9a-f]{32})(\.part)?$/;
/** A listing serves for this many times as long as it took, so that a set's passes spend little on listing. */
const LISTING_LIFE = 50;

interface Listed {
  name: string;
  isPart: boolean;
  used: number;
  room: number;
}

const ignore = (): undefined => undefined;

function ifLockedOrGone(error: unknown): undefined {
  if (!hasCode(error, 'EBUSY', 'ENOENT')) throw error;
}

/** systemd's for the service, or else the user's. */
export function defaultCacheFolder(): string {
  const { CACHE_DIRECTORY: service = '' } = process.env;
  if (basename(service) === 'vdmount' && !service.includes(':')) return service;
  return join(userFolder('CACHE'), 'vdmount');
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

async function holdsLocks(path: string, { fd }: FileHandle): Promise<boolean> {
  const other = await open(path, 'r');
  nativeIo.lockByte(fd, TRIAL_BYTE);
  const holds = nativeIo.probeByte(other.fd, TRIAL_BYTE) === 1;
  await other.close();
  return holds;
}

export class CacheFolder {
  readonly #inUse = new Set<string>();
  readonly #endOffer: () => void;
  /** What may be evicted, the first to go last, and the room that all files take. */
  #listed: Listed[] = [];
  #taken = 0;
  #listingEnds = 0;
  /** Removes our lock file, if we need one. */
  #leave?: Release;

  private constructor(
    readonly path: string,
    private readonly handle: FileHandle,
    device: number,
    private readonly limit: number,
    readonly names: CacheNames,
  ) {
    // A quota can be used up while the file system has room.
    this.#endOffer = offerRoom(device, async () => (await this.makeRoom(0)) || this.#evictAnew((any) => any));
  }

  static async open(cache: string, limit: number): Promise<CacheFolder> {
    const path = resolve(cache, FOLDER);
    const { dev } = await checkCacheFolder(path);
    for (const name of readdirSync(path))
      if (CLEAR_FILE.test(name)) orElse(() => unlinkSync(join(path, name)));
    const names = await CacheNames.open(cache, 'unpack');
    const folder = new CacheFolder(path, await open(path, 'r'), dev, limit, names);
    if (!(await holdsLocks(path, folder.handle)))
      folder.#leave = lockByFile(join(path, USERS), { writable: false, reach: 'nobody', announces: true });
    return folder;
  }

  /** Until the folder is closed. */
  use(name: string): void {
    this.#inUse.add(name);
    markInUse(this.handle.fd, name);
  }

  pinnedRoom(): number {
    const roomOf = (name: string): number =>
      orElse(() => roomTakenBy(lstatSync(join(this.path, name + RESULT))), 0);
    return [...this.names.pinnedParts()].reduce((sum, name) => sum + roomOf(name), 0);
  }

  /** A result, which counts as used now. */
  async read(name: string): Promise<FileDisk | undefined> {
    const [path, now] = [join(this.path, name + RESULT), new Date()];
    await utimes(path, now, now).catch(ignore);
    return openFile(path, { lock: false }).catch(ifLockedOrGone);
  }

  /** Removes a damaged result, whoever else reads it. */
  async discard(name: string): Promise<void> {
    await unlink(join(this.path, name + RESULT)).catch(ignore);
  }

  /** An empty file for a pass. Nothing if another process is at it. */
  async begin(name: string): Promise<WritableFile | undefined> {
    const path = join(this.path, name + PART);
    await mkdir(this.path, { recursive: true, mode: PRIVATE_FOLDER });
    await (await open(path, constants.O_CREAT | constants.O_NOFOLLOW, PRIVATE_FILE)).close();
    const file = await lock(path);
    if (file?.size)
      await file.resize(0).catch((error: unknown) => file.close().then(() => Promise.reject(error)));
    return file;
  }

  /** Makes the file of a pass the result, unless it has been deleted meanwhile. */
  async finish(name: string, file: WritableFile): Promise<void> {
    const path = join(this.path, name + PART);
    await file.flush();
    const stats = await lstat(path).catch(ignore);
    if (stats?.ino !== file.stats.ino) return;
    await rename(path, join(this.path, name + RESULT)).catch(ifLockedOrGone);
    this.#taken += roomTakenBy(stats);
  }

  /** Removes and closes the file of a pass. */
  async abandon(name: string, file: WritableFile): Promise<void> {
    const path = join(this.path, name + PART);
    if (await isAt(path, file)) await unlink(path).catch(ignore);
    await file.close();
  }

  /** Evicts until the cache is within its size. */
  async trim(): Promise<void> {
    if (this.#hasUnseenUsers()) return;
    if (performance.now() >= this.#listingEnds) this.#list();
    await this.#evict(() => this.#taken <= this.limit);
  }

  /** Evicts until `needed` bytes can be written, or nothing is left to evict. Tells whether anything went. */
  async makeRoom(needed: number): Promise<boolean> {
    const enough = (): boolean => spareRoomIn(this.path) >= needed;
    if (enough()) return false;
    const evicted = await this.#evict(enough);
    return (!enough() && (await this.#evictAnew(enough))) || evicted;
  }

  close(): Promise<void> {
    this.#endOffer();
    this.#leave?.();
    return this.handle.close();
  }

  #hasUnseenUsers(): boolean {
    const alone = { writable: true, reach: 'nobody', announces: false, takesOver: true } as const;
    return !!this.#leave && !orElse(() => lockByFile(join(this.path, USERS), alone));
  }

  /** On this thread, since thousands of calls through the pool would take ten times as long. */
  #list(): void {
    const started = performance.now();
    const files: Listed[] = [];
    for (const file of orElse(() => readdirSync(this.path)) ?? []) {
      const [, name, part] = OUR_FILE.exec(file) ?? [];
      const stats = name && orElse(() => lstatSync(join(this.path, file)));
      if (!stats || (part && this.#inUse.has(name))) continue;
      files.push({ name, isPart: Boolean(part), used: part ? 0 : stats.mtimeMs, room: roomTakenBy(stats) });
    }
    this.#listed = files.sort((one, other) => other.used - one.used);
    this.#taken = files.reduce((sum, { room }) => sum + room, 0);
    this.#listingEnds = started + (performance.now() - started) * LISTING_LIFE;
  }

  #evictAnew(enough: (evicted: boolean) => boolean): Promise<boolean> {
    this.#list();
    return this.#evict(enough);
  }

  /** Removes what killed passes left, then the results used longest ago. Tells whether anything went. */
  async #evict(enough: (evicted: boolean) => boolean): Promise<boolean> {
    const gone = new Set<string>();
    let pinned: Set<string> | undefined;
    while (this.#listed.length > 0 && (this.#listed.at(-1)!.isPart || !enough(gone.size > 0))) {
      const file = this.#listed.pop()!;
      if (!file.isPart && (pinned ??= this.names.pinnedParts()).has(file.name)) continue;
      if (!(await this.#removeIfUnused(file))) continue;
      this.#taken -= file.room;
      gone.add(file.name);
    }
    const left = [...gone].filter((name) => !existsSync(join(this.path, name + RESULT)));
    orElse(() => this.names.forgetParts(new Set(left)));
    return gone.size > 0;
  }

  async #removeIfUnused({ name, isPart }: Listed): Promise<boolean> {
    if (this.#inUse.has(name) || isMarkedInUse(this.handle.fd, name)) return false;
    if (!isPart) return this.discard(name).then(() => true);
    // Another machine's marks cannot be seen, but its lock on a file can.
    const killed = await lock(join(this.path, name + PART)).catch(ignore);
    if (killed) await this.abandon(name, killed);
    return killed !== undefined;
  }
}
