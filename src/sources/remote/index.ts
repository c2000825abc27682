// The layer that HTTP, S3 and NBD share. A read goes to memory (fetcher.ts), then to the cache on
// disk (cache/), then to the server (link.ts).
import { setMaxListeners } from 'node:events';
import { allData, type Extent, type SourceDisk } from '../../disk/disk.js';
import { damaged, explain, misuse, VdmountError } from '../../disk/error.js';
import { describe, spell, type RemoteLocation } from '../location.js';
import type { SourceContext } from '../source.js';
import type { Cache, Cached } from './cache/index.js';
import { Fetcher } from './fetcher.js';
import { profileKey } from './identity.js';
import { Link, type Seen } from './link.js';
import type { RemoteObject } from './object.js';
import type { RemoteFile } from './piece.js';
import type { Recorder } from './profile.js';
import { perSession } from './shared.js';

interface Remotes {
  fetcher: Fetcher;
  cache?: Cache;
  record?: Recorder;
  /** By location. Opening one again asks no server, and holds it to the same version. */
  known: Map<string, { seen: Seen; cached?: Cached }>;
}

const remotesOf = perSession(async (context): Promise<Remotes> => {
  const { remoteCache, offline, recordProfile, prefetch } = context.options;
  if (offline && !remoteCache) throw misuse('--offline needs --remote-cache');
  const remotes: Omit<Remotes, 'fetcher'> = { known: new Map() };
  if (remoteCache) remotes.cache = await (await import('./cache/index.js')).openCache(context, remoteCache);
  if (recordProfile)
    remotes.record = await (await import('./profile.js')).startRecording(context, recordProfile);
  const fetcher = new Fetcher(context);
  if (prefetch && !offline) {
    const { loadProfile, Prefetcher } = await import('./prefetch.js');
    const prefetcher = (fetcher.prefetcher = new Prefetcher((remotes.cache?.limit ?? 0) / 2));
    const loading = loadProfile(prefetch, context).then((profile) => {
      prefetcher.follow(profile);
      fetcher.pump();
    });
    // The profile's server must not be able to hold up the mount.
    if (!prefetch.includes('://')) await loading;
  }
  return { ...remotes, fetcher };
});

async function meet(
  location: RemoteLocation,
  cache?: Cache,
  link?: Link,
): Promise<{ seen: Seen; cached?: Cached }> {
  if (!link) {
    const { size, cached } = await cache!.latest(location);
    return { seen: { size }, cached };
  }
  const seen = await link.open();
  if (link.needsDownload && !cache)
    throw new VdmountError('EINVAL', '--download needs a cache that can be used');
  return { seen, cached: await cache?.entryFor(location, seen, link) };
}

async function* extentsOf({ link }: RemoteFile, offset: number, length: number): AsyncIterable<Extent> {
  for (const end = offset + length; offset < end;) {
    const extents = await link?.status(offset, end - offset);
    const last = extents?.at(-1);
    if (!last || last.offset + last.length <= offset) return yield* allData(offset, end - offset);
    yield* extents!;
    offset = last.offset + last.length;
  }
}

export async function openRemote(
  location: RemoteLocation,
  context: SourceContext,
  connect: () => Promise<RemoteObject>,
): Promise<SourceDisk> {
  const { fetcher, cache, record, known } = await remotesOf(context);
  context.signal.throwIfAborted();
  const life = new AbortController();
  const { signal } = life;
  setMaxListeners(0, signal);
  const earlier = known.get(spell(location));
  const link = context.options.offline
    ? undefined
    : new Link(context, location, connect, signal, earlier?.seen);
  const stop = (): void => {
    context.signal.removeEventListener('abort', stop);
    life.abort(context.signal.reason ?? new VdmountError('EIO', 'it has been closed'));
  };
  const close = async (): Promise<void> => {
    stop();
    await link?.close();
  };
  context.signal.addEventListener('abort', stop);

  const { seen, cached } =
    earlier ??
    (await meet(location, cache, link).catch(async (error: unknown) => {
      await close();
      throw error;
    }));
  known.set(spell(location), { seen, cached });
  const { size } = seen;
  const file: RemoteFile = { size, link, cached, signal, pieces: new Map(), cold: !cached };
  const key = profileKey(location, size);
  signal.addEventListener('abort', () => fetcher.forget(file));
  if (!signal.aborted) fetcher.prefetcher?.add(file, key);
  fetcher.pump();

  /** To a reader, every failure is EIO: ENOENT or EACCES would seem to be about the mounted file. */
  const failure = (cause: unknown, offset: number): VdmountError =>
    damaged(explain(cause).reason, { image: describe(location), offset, cause });

  return {
    size,
    version: seen.version,
    async read(into, offset) {
      try {
        signal.throwIfAborted();
        if (!(offset >= 0 && offset + into.length <= size)) throw damaged('the file ends too soon');
        if (!seen.changed && into.length > 0) {
          record?.(key, offset, into.length);
          await fetcher.read(file, into, offset);
        }
        if (seen.changed) throw seen.changed;
      } catch (error) {
        throw failure(error, offset);
      }
    },
    async *extents(offset, length) {
      try {
        yield* extentsOf(file, offset, length);
      } catch (error) {
        throw failure(error, offset);
      }
    },
    close,
  };
}
