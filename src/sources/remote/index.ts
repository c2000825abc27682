// The layer that HTTP, S3 and NBD share. A read goes to memory (fetcher.ts), then to the blocks kept on
// disk (cache/ or temporary-cache.ts), then to the server (link.ts).
import { setMaxListeners } from 'node:events';
import type { SourceDisk } from '../../disk/disk.js';
import { damaged, explain, serverFailure, VdmountError } from '../../base/error.js';
import { describe, spell, type RemoteLocation } from '../location.js';
import type { SourceContext } from '../source.js';
import { readInBulk } from './bulk.js';
import { extentsOf } from './extents.js';
import { Link } from './link.js';
import type { Connect } from './object.js';
import type { RemoteFile } from './piece.js';
import { watchLink } from './probes.js';
import { remotesOf } from './remotes.js';

export async function openRemote(
  location: RemoteLocation,
  context: SourceContext,
  connect: Connect,
): Promise<SourceDisk> {
  const remotes = await remotesOf(context);
  const { fetcher, recorders } = remotes;
  context.signal.throwIfAborted();
  const life = new AbortController();
  const { signal } = life;
  setMaxListeners(0, signal);
  const earlier = remotes.known.get(spell(location));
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

  const { id, seen, meter, key, cached, store } =
    earlier ??
    (await remotes.meet(location, connect, link).catch(async (error: unknown) => {
      await close();
      throw error;
    }));
  const { size } = seen;
  const file: RemoteFile = { id, size, link, meter, store, signal, pieces: new Map(), cold: !cached };
  signal.addEventListener('abort', () => fetcher.forget(file));
  if (!signal.aborted) remotes.add(file, key);
  if (link) watchLink(context, link, signal, async () => (await cached?.bytesHeld()) === size);
  fetcher.pump();

  /** To a reader, every failure is EIO: ENOENT or EACCES would seem to be about the mounted file. */
  const failure = (cause: unknown, offset: number): VdmountError =>
    serverFailure(explain(cause).reason, { image: describe(location), offset, cause });

  return {
    size,
    version: seen.version,
    async read(into, offset) {
      if (!(offset >= 0 && offset + into.length <= size))
        throw damaged('the file ends too soon', { image: describe(location), offset });
      try {
        signal.throwIfAborted();
        if (!seen.changed && into.length > 0) {
          for (const record of recorders) record(key, offset, into.length);
          const mayBypass = !cached && context.options.isMount !== true;
          await ((mayBypass && readInBulk(file, into, offset)) || fetcher.read(file, into, offset));
        }
        if (seen.changed) throw seen.changed;
      } catch (error) {
        throw failure(error, offset);
      }
    },
    async *extents(offset, length) {
      try {
        yield* extentsOf(link, offset, length);
      } catch (error) {
        throw failure(error, offset);
      }
    },
    willRead: (offset, length) => void (signal.aborted || fetcher.hint(file, offset, length)),
    close,
  };
}
