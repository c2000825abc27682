// Filling --remote-cache with the whole of every remote file that a session has opened.
import { setTimeout as sleep } from 'node:timers/promises';
import { withBuffer } from '../../disk/buffers.js';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { joinAll } from '../../disk/io.js';
import type { Progress } from '../../base/report.js';
import { alignUp, KiB, MiB } from '../../base/units.js';
import { describe } from '../location.js';
import type { SourceContext } from '../source.js';
import { BLOCK, CHUNK } from './store/layout.js';
import { extentsOf } from './extents.js';
import { Link } from './link.js';
import { remotesOf, type Known } from './remotes.js';

interface Manner {
  /** How many chunks are worked on at once, and how many times the link's capacity may be in flight. */
  chunks: number;
  window: number;
  leastWindow: number;
  /** A near server counts as this far away, so that it gets few and large requests. */
  leastRoundTripMs: number;
  /** How long readers must have left the server alone. */
  quietMs: number;
  /** Whether blocks that are there already are read, to find damage. */
  verifies: boolean;
}

const ALONE: Manner = {
  chunks: 8,
  window: 4,
  leastWindow: 4 * MiB,
  leastRoundTripMs: 5,
  quietMs: 0,
  verifies: true,
};
const BEHIND_READERS: Manner = {
  chunks: 2,
  window: 1.5,
  leastWindow: 128 * KiB,
  leastRoundTripMs: 0,
  quietMs: 500,
  verifies: false,
};
const RETRY_MS = 60_000;
const COUNT_PATIENCE_MS = 1000;

/** How much of a session's remote files the cache holds. */
export interface LocalShare {
  bytes: number;
  total: number;
}

class Filler {
  readonly #link: Link;

  constructor(
    private readonly context: SourceContext,
    private readonly object: Known,
    private readonly manner: Manner,
  ) {
    this.#link = new Link(context, object.location, object.connect, context.signal, object.seen);
  }

  async run(advance: (bytes: number) => void): Promise<void> {
    const { size } = this.object.seen;
    let next = 0;
    const work = async (): Promise<void> => {
      for (let offset; (offset = next) < size;) {
        next += CHUNK;
        const length = Math.min(CHUNK, size - offset);
        await withBuffer(length, (buffer) => this.#fillChunk(buffer, offset)).catch((error: unknown) => {
          next = size;
          throw explain(error, { image: describe(this.object.location) });
        });
        advance(length);
      }
    };
    await joinAll(Array.from({ length: this.manner.chunks }, work)).finally(() => this.#link.close());
  }

  async #fillChunk(buffer: Buffer, offset: number): Promise<void> {
    // Readers may fetch a part of it while we wait.
    await this.#turn();
    const cached = this.object.cached!;
    const found = await (this.manner.verifies
      ? cached.read(buffer, offset)
      : cached.holds(offset, buffer.length));
    for (let first = found.indexOf(false), end; first >= 0; first = found.indexOf(false, end)) {
      end = found.includes(true, first) ? found.indexOf(true, first) : found.length;
      const missing = buffer.subarray(first * BLOCK, end * BLOCK);
      await this.#fetch(missing, offset + first * BLOCK);
      await cached.keep(missing, offset + first * BLOCK);
    }
  }

  /** What the server knows to be zeros is not asked for. */
  async #fetch(into: Buffer, offset: number): Promise<void> {
    const requests: Promise<void>[] = [];
    try {
      for await (const extent of extentsOf(this.#link, offset, into.length)) {
        const part = into.subarray(extent.offset - offset, extent.offset - offset + extent.length);
        if (extent.kind !== 'data') part.fill(0);
        for (let done = 0; extent.kind === 'data' && done < part.length;) {
          const [bytes, at] = [part.subarray(done, done + (await this.#turn())), extent.offset + done];
          const { meter } = this.object;
          const release = meter.reserve(bytes.length);
          const request = meter.measure(bytes.length, () => this.#link.fetch(bytes, at, {})).finally(release);
          // It is awaited below.
          request.catch(() => {});
          requests.push(request);
          done += bytes.length;
        }
      }
    } finally {
      await joinAll(requests);
    }
  }

  /** Waits until a request may be made, and tells how large. */
  async #turn(): Promise<number> {
    const { object, manner, context } = this;
    const { meter } = object;
    for (;;) {
      context.signal.throwIfAborted();
      const capacity = Math.max(meter.capacity, meter.bytesPerMs * manner.leastRoundTripMs);
      const window = Math.max(manner.leastWindow, manner.window * capacity);
      const quietInMs = manner.quietMs && meter.quietSince + manner.quietMs - performance.now();
      if (quietInMs > 0)
        await sleep(Math.min(quietInMs, manner.quietMs), undefined, { signal: context.signal });
      else if (meter.bytesInFlight >= window) await meter.nextArrival();
      else return Math.min(CHUNK, alignUp(window / 4, BLOCK));
    }
  }
}

async function fill(context: SourceContext, manner: Manner, progress?: Progress, pin = false): Promise<void> {
  const { known, cache } = await remotesOf(context);
  const total = totalOf(known.values());
  if (total === 0) return;
  if (!cache) throw new VdmountError('EINVAL', 'there is no cache that can be used');
  await cache.checkRoomFor(total);
  if (pin) await cache.pin();
  let done = 0;
  for (const object of known.values())
    await new Filler(context, object, manner).run((bytes) => progress?.((done += bytes), total));
}

const totalOf = (objects: Iterable<Known>): number =>
  [...objects].reduce((sum, { seen }) => sum + seen.size, 0);

/** As fast as the link allows. What is there already is checked, and not fetched again. */
export function fillCache(context: SourceContext, progress?: Progress, pin?: boolean): Promise<void> {
  return fill(context, ALONE, progress, pin);
}

/** Starts filling while readers leave the server alone. Throws at once if the files cannot fit. */
export async function fillBehindReaders(context: SourceContext): Promise<void> {
  const { log, signal } = context;
  const { known, cache } = await remotesOf(context);
  if (known.size === 0) return log.warn({}, '--fill has nothing to do: no part of this image is on a server');
  await cache?.checkRoomFor(totalOf(known.values()));

  async function keepTrying(): Promise<void> {
    for (let warned = false; !signal.aborted; warned = true) {
      try {
        await fill(context, BEHIND_READERS);
        return log.info({}, 'the cache now holds the whole image');
      } catch (error) {
        if (signal.aborted) return;
        const final = hasCode(error, 'EINVAL') || [...known.values()].some(({ seen }) => seen.changed);
        const outlook = final ? 'has stopped' : 'will be tried again every minute';
        if (final || !warned) log.warn({}, `filling the cache ${outlook}: ${explain(error).message}`);
        if (final) return;
        await sleep(RETRY_MS, undefined, { signal }).catch(() => {});
      }
    }
  }
  const filling = keepTrying();
  context.defer(() => filling);
}

/** Nothing if no file is remote. */
export async function localShare(context: SourceContext): Promise<LocalShare | undefined> {
  const objects = [...(await remotesOf(context)).known.values()];
  let bytes = 0;
  for (const { cached } of objects) bytes += (await cached?.bytesHeld()) ?? 0;
  return objects.length > 0 ? { bytes, total: totalOf(objects) } : undefined;
}

/** `localShare` for someone who asks often and cannot wait: if counting a large cache takes long, the last count stands. */
export function shareWatcher(context: SourceContext): () => Promise<LocalShare | undefined> {
  let last: LocalShare | undefined;
  let counting: Promise<unknown> | undefined;
  return async () => {
    counting ??= localShare(context)
      .then((share) => (last = share))
      .finally(() => (counting = undefined));
    await Promise.race([counting, sleep(COUNT_PATIENCE_MS, undefined, { ref: false })]);
    return last;
  };
}
