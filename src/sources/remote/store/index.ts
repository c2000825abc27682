// --remote-cache: fetched blocks kept on disk, for this mount and others. See layout.ts.
import { open, unlink, type FileHandle } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { explain, VdmountError } from '../../../base/error.js';
import { orElse } from '../../../base/or-else.js';
import { printable } from '../../../base/text.js';
import { formatSize, GiB } from '../../../base/units.js';
import {
  cannotUseCache,
  checkCacheFolder,
  markInUse,
  pinsLeaveNoRoom,
  PRIVATE_FILE,
} from '../../file/cache-folder.js';
import { CacheNames } from '../../file/cache-names.js';
import { checkSpareRoom, offerRoom, roomIn } from '../../file/room.js';
import { describe, spell, type RemoteLocation } from '../../location.js';
import { privacyOf } from '../../privacy.js';
import type { SourceContext } from '../../source.js';
import { isAnonymous, typedImagesOf } from '../../standing.js';
import { nameInCache } from '../../cache-identity.js';
import type { Link, Seen } from '../link.js';
import type { BlockStore } from '../piece.js';
import { download } from './download.js';
import { CacheEntry } from './entry.js';
import { BLOCK, FORMAT_FOLDER, TALLY } from './layout.js';
import { pinsOf } from './pins.js';
import { pinnedRoom, sweep } from './sweep.js';
import { objectNameOf, Versions } from './versions.js';

const DEFAULT_SIZE = 10 * GiB;
/** A sweep is due when all mounts together have written this share of the limit. It leaves room for twice that. */
const SWEEP_SHARE = 1 / 16;
/** The most of the limit that one image may take if it is fetched whole, so that no sweep drops a part of it. */
const WHOLE_SHARE = 1 - 3 * SWEEP_SHARE;
const REST_AFTER_FAILURE_MS = 5000;

/** One object's share of the cache. */
export interface Cached extends BlockStore, Pick<CacheEntry, 'holds' | 'bytesHeld'> {
  /** Like `write`, but fails if the blocks cannot be stored. */
  keep: BlockStore['write'];
}

export class Cache {
  readonly limit: number;
  #sweeping?: Promise<void>;
  /** The limit may be lower than the last mount's, so the first write sweeps. */
  #swept = false;
  #restUntil = 0;
  readonly #warned = new Set<string>();
  /** The objects that the session uses, each with the image that it came with. */
  readonly #images = new Map<string, string>();
  /** Parents and segments are opened after their image. */
  #lastImage?: string;

  constructor(
    private readonly context: SourceContext,
    readonly root: string,
    device: number,
    private readonly handle: FileHandle,
    private readonly names: CacheNames,
  ) {
    this.limit = context.options.remoteCacheSize ?? DEFAULT_SIZE;
    context.defer(() => handle.close());
    context.defer(() => this.#sweeping);
    context.defer(offerRoom(device, () => this.#giveBackHalf()));
  }

  /** The entry for what a server has just shown. If `link` can only download the object, this fills the entry. */
  async entryFor(location: RemoteLocation, seen: Seen, link: Link): Promise<Cached> {
    const { assumeUnchanged = false } = this.context.options;
    const image = describe(location);
    if (seen.version === undefined && !assumeUnchanged) {
      const why = 'its server gives no ETag or date, so later mounts will not trust what this one caches';
      this.#warnOnce('validator', `${image}: ${why}. If it never changes, pass --assume-unchanged`);
    }
    const versions = await this.#versionsOf(location);
    const { wanted, opened } = pinsOf(this.context);
    const version = await versions.shownBy(seen, assumeUnchanged);
    await versions.makeLatest(version, wanted);
    this.#name(location, versions);
    if (isAnonymous(this.context, location) || !privacyOf(this.context).ownerOnly)
      await versions.notePublic(spell(location), version);
    opened.push((base) => versions.pin(base, version));
    const entry = new CacheEntry(versions.folder, version);
    const cached = this.#guarded(entry);
    if (link.needsDownload) {
      await this.checkRoomFor(seen.size);
      await download(this.context, { link, image, size: seen.size, read: cached.read, write: cached.keep });
    }
    return cached;
  }

  /** For --offline: the entry that the overlay being opened was made on, or else the last one opened. */
  async latest(location: RemoteLocation): Promise<{ seen: Seen; cached: Cached }> {
    const versions = await this.#versionsOf(location);
    const { wanted } = pinsOf(this.context);
    const version = await versions.offline(
      wanted,
      isAnonymous(this.context, location) ? spell(location) : undefined,
    );
    if (!version && (await versions.offline(wanted)))
      throw new VdmountError('EACCES', 'what the cache holds of it may have taken credentials to fetch');
    if (!version)
      throw new VdmountError('ENOENT', 'it is not in the cache, and --offline forbids fetching it');
    this.#name(location, versions);
    const seen = { size: version.size, version: version.validator };
    return { seen, cached: this.#guarded(new CacheEntry(versions.folder, version)) };
  }

  /** For files that are to be fetched whole. */
  async checkRoomFor(size: number): Promise<void> {
    const others = [...this.names.pinnedParts()].filter((object) => !this.#images.has(object));
    const pinned = await pinnedRoom(this.root, others);
    if (size + pinned <= this.limit * WHOLE_SHARE) return;
    const beside = pinned > 0 ? ` beside the ${formatSize(pinned)} of pinned images` : '';
    const advice = `Pass --remote-cache-size ${Math.ceil((size + pinned) / WHOLE_SHARE / GiB)}G`;
    throw new VdmountError(
      'ENOSPC',
      `its ${formatSize(size)} would not stay in the cache${beside}. ${advice}`,
    );
  }

  /** Pins the images that the session has opened. */
  async pin(): Promise<void> {
    for (const [object, image] of this.#images) this.names.add(image, object);
    for (const image of new Set(this.#images.values())) await this.names.pin(image);
  }

  #name(location: RemoteLocation, { folder }: Versions): void {
    if (typedImagesOf(this.context).has(spell(location))) this.#lastImage = undefined;
    const [object, image] = [basename(folder), (this.#lastImage ??= nameInCache(location))];
    this.#images.set(object, image);
    // A cache that cannot be written is told of elsewhere, and is no fault for --offline.
    orElse(() => this.names.add(image, object));
  }

  #targetBeside(pinned: number): number {
    const target = this.limit * (1 - 2 * SWEEP_SHARE) - pinned;
    if (target < 0) this.#warnOnce('pins', pinsLeaveNoRoom(pinned, this.limit, '--remote-cache-size'));
    return target;
  }

  /** For an overlay that has no room left. Blocks that could not be fetched again stay. */
  async #giveBackHalf(): Promise<boolean> {
    const { offline, download } = this.context.options;
    if (offline || download) return false;
    const before = roomIn(this.root).free;
    await sweep(this.root, this.names, ({ evictable }) => evictable / 2);
    return roomIn(this.root).free > before;
  }

  async #versionsOf(location: RemoteLocation): Promise<Versions> {
    const object = await objectNameOf(location);
    markInUse(this.handle.fd, object);
    return new Versions(join(this.root, object), (error) => this.#failed(error));
  }

  async #write(entry: CacheEntry, data: Buffer, offset: number): Promise<void> {
    checkSpareRoom(this.root, data.length);
    await entry.write(data, offset);
    await this.#count(data.length);
  }

  #guarded(entry: CacheEntry): Cached {
    return {
      read: (into, offset) => entry.read(into, offset),
      holds: (offset, length) => entry.holds(offset, length),
      bytesHeld: () => entry.bytesHeld(),
      keep: (data, offset) =>
        this.#write(entry, data, offset).catch((error: unknown) => {
          throw new VdmountError('EIO', this.#problem(error));
        }),
      write: async (data, offset) => {
        if (performance.now() < this.#restUntil) return;
        await this.#write(entry, data, offset).catch((error: unknown) => this.#failed(error));
      },
    };
  }

  /** Appends are atomic, so the tally's length is a counter that every mount shares with no lock. */
  async #count(bytes: number): Promise<void> {
    const path = join(this.root, TALLY);
    const tally = await open(path, 'a', PRIVATE_FILE);
    const { size } = await tally
      .write(Buffer.alloc(Math.ceil(bytes / BLOCK)))
      .then(() => tally.stat())
      .finally(() => tally.close());
    const due = size * BLOCK >= this.limit * SWEEP_SHARE;
    // Writers that outrun the sweep wait for it.
    while (due && this.#sweeping) await this.#sweeping;
    // Of all who find it due, the one who removes the tally sweeps.
    const ours =
      due &&
      (await unlink(path).then(
        () => true,
        () => false,
      ));
    if (!ours && this.#swept) return;
    this.#swept = true;
    this.#sweeping ??= sweep(this.root, this.names, ({ pinned }) => this.#targetBeside(pinned))
      .catch((error: unknown) => this.#failed(error))
      .finally(() => (this.#sweeping = undefined));
  }

  #failed(error: unknown): void {
    this.#restUntil = performance.now() + REST_AFTER_FAILURE_MS;
    this.#warnOnce('write', this.#problem(error));
  }

  #problem(error: unknown): string {
    return `cannot write to the cache ${printable(this.root)}: ${explain(error).reason}`;
  }

  #warnOnce(topic: string, message: string): void {
    if (!this.#warned.has(topic)) this.context.log.warn({}, message);
    this.#warned.add(topic);
  }
}

/** Nothing if the folder is of no use, unless there is no other source. */
export async function openCache(context: SourceContext, folder: string): Promise<Cache | undefined> {
  const root = resolve(folder, FORMAT_FOLDER);
  try {
    const { dev } = await checkCacheFolder(root, { create: !context.options.offline });
    const names = await CacheNames.open(folder, 'remote');
    return new Cache(context, root, dev, await open(root, 'r'), names);
  } catch (error) {
    const problem = cannotUseCache(root, error);
    if (context.options.offline) throw new VdmountError('EINVAL', problem);
    context.log.warn({}, problem);
    return undefined;
  }
}
