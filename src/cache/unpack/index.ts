// Keeps what a pass over a compressed file has found, for as long as that file stays the same.
// All the compressed files of a mount share one cache, and one budget of memory, temporary room and descriptors.
import { Mutex } from 'async-mutex';
import { BlockPool } from '../../codecs/stream/block-pool.js';
import type { Pass, PassResult, Unpacking } from '../../codecs/stream/unpacking.js';
import { damaged, VdmountError } from '../../base/error.js';
import { onceEach } from '../../base/memo.js';
import { orElse } from '../../base/or-else.js';
import { GiB } from '../../base/units.js';
import type { UnpackOptions } from '../../options/unpack.js';
import { CacheFile } from '../../sources/file/cache-file.js';
import { cannotUseCache, pinsLeaveNoRoom } from '../../sources/file/cache-folder.js';
import { checkSpareRoom } from '../../sources/file/room.js';
import { nameInCache } from '../../sources/cache-identity.js';
import type { Location } from '../../sources/location.js';
import type { SourceContext } from '../../sources/source.js';
import { nameAndKeyOf } from './entry.js';
import { CacheFolder, defaultCacheFolder } from './folder.js';
import { KeptResult, type KeptContext, type OpenResult } from './kept.js';
import { UnkeptResults } from './unkept.js';

const DEFAULT_CACHE_SIZE = 20 * GiB;

type Mount = Pick<SourceContext, 'log' | 'signal' | 'defer'> & { readonly options: Readonly<UnpackOptions> };

export interface CompressedFile extends Pick<KeptContext, 'label' | 'outerSize' | 'pooled'> {
  /** Names the file's bytes from one run to the next. Without it, nothing is kept. */
  readonly identity?: string;
  /** Of the file that it is or lies in, by which the cache lists it. */
  readonly location: Location;
  /** How many wrappers lie around it. */
  readonly depth: number;
}

class Unpacker {
  readonly #unkept = new UnkeptResults();
  /** Files take turns only with those of their own depth, since they are read through files of less. */
  readonly #levels = new Map<number, { blocks: BlockPool; restoring: Mutex }>();
  readonly #told = new Set<string>();
  /** Those that have results in the cache. */
  readonly #images = new Set<string>();
  #cache?: Promise<CacheFolder>;

  constructor(private readonly mount: Mount) {
    mount.defer(async () => {
      for (const { blocks } of this.#levels.values()) await blocks.close();
      await (await this.#cache?.catch(() => undefined))?.close();
      await this.#unkept.close();
    });
  }

  unpackingFor(file: CompressedFile): Unpacking {
    const { options, log, signal } = this.mount;
    const announce = (notice: string): void =>
      this.#tell('notice', notice, { event: 'unpack', image: file.label });
    const { blocks, restoring } = this.#levels.get(file.depth) ?? {
      blocks: new BlockPool(() => CacheFile.create().catch(() => undefined)),
      restoring: new Mutex(),
    };
    this.#levels.set(file.depth, { blocks, restoring });
    const context = { ...file, options, log, signal, announce, restoring, unpacked: { size: 0, data: 0 } };
    return { label: file.label, resultOf: (pass) => this.#resultOf(context, pass, file), blocks };
  }

  async pin(): Promise<void> {
    for (const image of this.#images) await (await this.#cache!).names.pin(image);
  }

  async #resultOf(
    context: KeptContext,
    pass: Pass,
    { identity, location }: CompressedFile,
  ): Promise<PassResult> {
    const { label, log, options } = context;
    const keeps = identity !== undefined && options.unpackCacheSize !== 0;
    const kept = keeps ? await this.#keptResult(context, pass, identity, nameInCache(location)) : undefined;
    const { file, table, notes } = kept?.result ?? (await this.#unkept.make(context, pass));
    for (const note of notes) {
      const incomplete = typeof note === 'string';
      log.warn(
        { event: 'unpack', image: label, incomplete },
        `${label}: ${incomplete ? note : note.harmless}`,
      );
    }
    async function discard(): Promise<Error> {
      await kept?.place.discard();
      return damaged('the file, or what the cache holds of it, has changed; opening it again starts afresh');
    }
    return { file, table, discard };
  }

  /** Nothing if the default folder cannot be used. */
  async #keptResult(
    context: KeptContext,
    pass: Pass,
    identity: string,
    image: string,
  ): Promise<{ place: KeptResult; result: OpenResult } | undefined> {
    const { unpackCache: named, unpackCacheSize = DEFAULT_CACHE_SIZE } = context.options;
    const entry = await nameAndKeyOf(identity, pass);
    let place, state;
    try {
      const cache = await (this.#cache ??= CacheFolder.open(named ?? defaultCacheFolder(), unpackCacheSize));
      place = new KeptResult(context, cache, pass, entry);
      const found = await place.find();
      if (!found && named === undefined) {
        await cache.makeRoom(1);
        checkSpareRoom(cache.path, 1);
      }
      state = found ? { found } : await place.findOrBegin();
      // Without its name, a result is still listed and used.
      orElse(() => cache.names.add(image, entry.name));
      this.#images.add(image);
      const pinned = found ? 0 : cache.pinnedRoom();
      if (pinned >= unpackCacheSize)
        this.#tell('pins', pinsLeaveNoRoom(pinned, unpackCacheSize, '--unpack-cache-size'));
    } catch (error) {
      context.signal.throwIfAborted();
      const problem = cannotUseCache(named ?? 'in your home folder', error);
      // Whoever names a folder may have a reason to want the data nowhere else.
      if (named !== undefined) throw new VdmountError('EINVAL', problem);
      const outcome = 'Nothing is kept for the next time, unless --unpack-cache names another folder';
      this.#tell('no cache', `${context.label}: ${problem}. ${outcome}`);
      return undefined;
    }
    return {
      place,
      result: await place.pooled('found' in state ? state.found : await place.make(state.begun)),
    };
  }

  /** Warns of a topic once, however many files a set has. */
  #tell(topic: string, message: string, fields = {}): void {
    this.mount.log[this.#told.has(topic) ? 'info' : 'warn'](fields, message);
    this.#told.add(topic);
  }
}

const unpackerOf = onceEach((mount: Mount) => new Unpacker(mount));

/** Pins the images that have been unpacked so far. */
export async function pinUnpacked(mount: Mount): Promise<void> {
  await unpackerOf(mount).pin();
}

export function unpackingFor(mount: Mount, file: CompressedFile): Unpacking {
  return unpackerOf(mount).unpackingFor(file);
}
