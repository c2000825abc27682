// What the remote files of one session share: the scheduler, the cache, and what is known of each object.
import { misuse, VdmountError } from '../../base/error.js';
import { spell, type RemoteLocation } from '../location.js';
import type { SourceContext } from '../source.js';
import type { Cache, Cached } from './store/index.js';
import { Fetcher } from './fetcher.js';
import { profileKey } from './identity.js';
import type { Link, Seen } from './link.js';
import { LinkMeter } from './meter.js';
import type { Connect } from './object.js';
import type { BlockStore, RemoteFile } from './piece.js';
import type { Profile, Recorder } from './profile.js';
import type { Server } from './retry.js';
import { perSession } from './shared.js';
import { TemporaryCache } from './temporary-cache.js';

/** An object that has been opened. Opening it again asks no server, and holds it to the same version. */
export interface Known {
  readonly id: number;
  readonly location: RemoteLocation;
  readonly connect: Connect;
  readonly seen: Seen;
  readonly meter: LinkMeter;
  /** What profiles call it. */
  readonly key: string;
  /** Its share of --remote-cache. */
  readonly cached?: Cached;
  /** That, or else its share of the temporary file. */
  readonly store?: BlockStore;
}

class Remotes {
  /** By location. */
  readonly known = new Map<string, Known>();
  readonly fetcher: Fetcher;
  readonly recorders: Recorder[] = [];
  readonly #temporary?: TemporaryCache;
  readonly #meters = new Map<Server | undefined, LinkMeter>();
  /** The open files, and what profiles call them. */
  readonly #keys = new Map<RemoteFile, string>();
  #met = 0;

  constructor(
    private readonly context: SourceContext,
    readonly cache?: Cache,
  ) {
    if (!cache && context.options.tempCacheSize !== 0) this.#temporary = new TemporaryCache(context);
    this.fetcher = new Fetcher(context);
  }

  /** Opens an object for the first time. There is no link with --offline. */
  async meet(location: RemoteLocation, connect: Connect, link?: Link): Promise<Known> {
    const { seen, cached } = link ? await this.#ask(location, link) : await this.cache!.latest(location);
    const id = this.#met++;
    if (id === 0 && link) await this.#followLastStart(location);
    if (!this.#meters.has(link?.server)) this.#meters.set(link?.server, new LinkMeter(this.context.counters));
    const known: Known = {
      id,
      location,
      connect,
      seen,
      meter: this.#meters.get(link?.server)!,
      key: profileKey(location, seen.size),
      cached,
      store: cached ?? this.#temporary?.newStore(),
    };
    this.known.set(spell(location), known);
    return known;
  }

  /** Has a file follow the session's profile, whichever of the two comes first. */
  add(file: RemoteFile, key: string): void {
    this.#keys.set(file, key);
    file.signal.addEventListener('abort', () => this.#keys.delete(file));
    this.fetcher.prefetcher?.add(file, key);
  }

  /** The profile may be slow to come. The open files follow it once it has. */
  async follow(profile: Promise<Profile>): Promise<void> {
    const { Prefetcher } = await import('./ahead/prefetch.js');
    const prefetcher = (this.fetcher.prefetcher = new Prefetcher(
      ((this.cache ?? this.#temporary)?.limit ?? 0) / 2,
    ));
    for (const [file, key] of this.#keys) prefetcher.add(file, key);
    void profile.then((loaded) => {
      prefetcher.follow(loaded);
      this.fetcher.pump();
    });
  }

  async #ask(location: RemoteLocation, link: Link): Promise<Pick<Known, 'seen' | 'cached'>> {
    const seen = await link.open();
    if (link.needsDownload && !this.cache)
      throw new VdmountError('EINVAL', '--download needs a cache that can be used');
    return { seen, cached: await this.cache?.entryFor(location, seen, link) };
  }

  async #followLastStart(location: RemoteLocation): Promise<void> {
    const { cache, context } = this;
    if (!cache || !context.options.isMount) return;
    const { last, record } = await (
      await import('./store/starts.js')
    ).openStart(context, cache.root, location);
    this.recorders.push(record);
    if (last.size > 0 && !context.options.prefetch) await this.follow(Promise.resolve(last));
  }
}

export const remotesOf = perSession(async (context): Promise<Remotes> => {
  const { remoteCache, offline, recordProfile, prefetch } = context.options;
  if (offline && !remoteCache) throw misuse('--offline needs --remote-cache');
  const cache = remoteCache
    ? await (await import('./store/index.js')).openCache(context, remoteCache)
    : undefined;
  const remotes = new Remotes(context, cache);
  if (recordProfile)
    remotes.recorders.push(await (await import('./profile.js')).startRecording(context, recordProfile));
  if (prefetch && !offline) {
    const loading = (await import('./ahead/prefetch.js')).loadProfile(prefetch, context);
    await remotes.follow(loading);
    // The profile's server must not be able to hold up the mount.
    if (!prefetch.includes('://')) await loading;
  }
  return remotes;
});
