// The one scheduler for all the remote files of a session, within one budget of memory.
// What a reader waits for goes first. A guess is made only when it can start at once.
import { hasCode, VdmountError } from '../../base/error.js';
import { withBuffer } from '../../disk/buffers.js';
import { joinAll } from '../../disk/io.js';
import { alignDown, alignUp } from '../../base/units.js';
import type { SourceContext } from '../source.js';
import { Neighbours } from './ahead/neighbours.js';
import type { Prefetcher } from './ahead/prefetch.js';
import { MOST_AHEAD, Streams } from './ahead/streams.js';
import { awakeNow } from './awake.js';
import { FAST_LINK } from './bulk.js';
import { BLOCK } from './store/layout.js';
import { Memory } from './memory.js';
import { claim, lengthOf, pieceAt, type Piece, type RemoteFile } from './piece.js';

const MOST_REQUESTS = 64;
/** No guess starts while so many requests run, which leaves the rest to readers. */
const BUSY_REQUESTS = 48;
/** A reader who has waited this long for a piece looks for its own blocks in the store. */
const STORE_AFTER_MS = 250;

/** Ends a guess that the cache cannot fill and that is not worth a request. */
const NOT_CACHED = new VdmountError(
  'EIO',
  'this part is not in the cache, and --offline forbids fetching it',
);

export class Fetcher {
  prefetcher?: Prefetcher;
  readonly #streams = new Streams();
  readonly #neighbours: Neighbours;
  readonly #memory = new Memory();
  readonly #queue = new Set<Piece>();
  readonly #running = new Set<Promise<void>>();
  #busyBytes = 0;
  /** Whether the last read was in the profile. */
  #foreseen = false;
  #timer?: NodeJS.Timeout;

  constructor(private readonly context: SourceContext) {
    this.#neighbours = new Neighbours(context.options.readAround);
    // Fetches have been aborted by now. What is left is writing to the cache.
    context.defer(async () => {
      while (this.#running.size > 0) await Promise.all(this.#running);
    });
  }

  read(file: RemoteFile, into: Buffer, offset: number): Promise<void> {
    this.#foreseen = this.prefetcher?.note(file, offset, into.length) ?? false;
    if (!this.#foreseen) this.#streams.note(file, offset, into.length);
    this.#neighbours.note(file, offset, offset + into.length, this.#foreseen);
    return this.#gather(file, into, offset);
  }

  hint(file: RemoteFile, offset: number, length: number): void {
    this.#neighbours.hint(file, offset, Math.min(file.size, offset + length));
    this.#pumpIn(0);
  }

  /** Drops a file whose signal has been aborted. */
  forget(file: RemoteFile): void {
    this.#streams.forget(file);
    this.#neighbours.forget(file);
    this.prefetcher?.forget(file);
    for (const piece of file.pieces.values()) {
      if (this.#memory.unshelve(piece)) this.#memory.release(piece);
      else if (this.#queue.delete(piece)) this.#fail(piece, file.signal.reason);
    }
  }

  /** Starts whatever can start. */
  pump(): void {
    for (const piece of this.#queue) {
      if (this.#running.size >= MOST_REQUESTS || !this.#memory.house(piece)) return;
      this.#queue.delete(piece);
      this.#start(piece);
    }
    while (this.#running.size < BUSY_REQUESTS && this.#busyBytes < MOST_AHEAD) {
      const piece = this.#guess();
      if (!piece) return this.#pumpIn(this.#foreseen ? Infinity : this.#neighbours.retryInMs);
      if (!this.#memory.house(piece)) return this.#memory.release(piece);
      this.#neighbours.started(piece);
      this.#start(piece);
    }
  }

  #pumpIn(ms: number): void {
    if (ms === Infinity || this.#timer) return;
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      this.pump();
    }, Math.ceil(ms)).unref();
  }

  /** The surest first. A reader who follows the profile needs no guesses around its reads. */
  #guess(): Piece | undefined {
    return (
      this.#streams.next() ??
      this.prefetcher?.next('soon', this.#keep) ??
      (this.#foreseen ? undefined : this.#neighbours.next()) ??
      this.prefetcher?.next('later', this.#keep)
    );
  }

  /** A piece that will be read again counts as unread. */
  readonly #keep = (piece: Piece): void => {
    const shelved = this.#memory.unshelve(piece);
    piece.spent = false;
    if (shelved) this.#memory.shelve(piece);
  };

  #gather(file: RemoteFile, into: Buffer, offset: number, since?: number): Promise<void> {
    const waits: Promise<void>[] = [];
    const end = offset + into.length;
    for (let at = offset; at < end;) {
      let piece = pieceAt(file, at);
      if (!piece) this.#queue.add((piece = claim(file, at, end, 'reader', since)));
      const part = into.subarray(at - offset, Math.min(end, piece.end) - offset);
      if (piece.ready) this.#copy(piece, part, at);
      else waits.push(this.#await(piece, part, at));
      at += part.length;
    }
    this.pump();
    return joinAll(waits);
  }

  #copy(piece: Piece, into: Buffer, offset: number): void {
    piece.buffer!.copy(into, 0, offset - piece.start);
    const shelved = this.#memory.unshelve(piece);
    piece.spent ||= offset + into.length > piece.end - (piece.cause === 'profile' ? BLOCK : 1);
    if (shelved) this.#memory.shelve(piece);
  }

  async #await(piece: Piece, into: Buffer, offset: number): Promise<void> {
    const { file } = piece;
    const since = awakeNow();
    const error = await this.#arrival(piece, into, offset);
    if (error === undefined) return;
    file.signal.throwIfAborted();
    if (piece.cause !== 'reader') return this.#gather(file, into, offset, since);
    if (into.length === lengthOf(piece) || hasCode(error, 'EACCES', 'ENOENT')) throw error;
    // A bad sector or an uncached block elsewhere in the piece must not fail this read.
    if (file.link) return file.link.fetch(into, offset, { since });
    const blocks = alignUp(offset + into.length, BLOCK) - alignDown(offset, BLOCK);
    if (blocks >= lengthOf(piece)) throw error;
    return this.#gather(file, into, offset);
  }

  /** Fills `into`, or resolves to the piece's failure. Stored blocks must not wait behind a server that is down. */
  #arrival(piece: Piece, into: Buffer, offset: number): Promise<unknown> {
    const { store, size } = piece.file;
    const start = alignDown(offset, BLOCK);
    return new Promise((resolve) => {
      const waiter = (failure?: unknown): void => {
        clearTimeout(timer);
        resolve(failure ?? this.#copy(piece, into, offset));
      };
      const tryStore = async (blocks: Buffer): Promise<void> => {
        if ((await store!.read(blocks, start)).includes(false) || !piece.waiters.includes(waiter)) return;
        piece.waiters.splice(piece.waiters.indexOf(waiter), 1);
        resolve(void blocks.copy(into, 0, offset - start));
      };
      const length = Math.min(size, alignUp(offset + into.length, BLOCK)) - start;
      const timer = store && setTimeout(() => void withBuffer(length, tryStore), STORE_AFTER_MS);
      piece.waiters.push(waiter);
    });
  }

  #start(piece: Piece): void {
    this.#busyBytes += lengthOf(piece);
    const work = this.#load(piece, piece.buffer!)
      .then(
        () => (piece.file.signal.aborted ? this.#memory.release(piece) : this.#memory.shelve(piece)),
        (error: unknown) => this.#fail(piece, error),
      )
      .then(() => {
        this.#busyBytes -= lengthOf(piece);
        this.#running.delete(work);
        this.pump();
      });
    this.#running.add(work);
  }

  async #load(piece: Piece, buffer: Buffer): Promise<void> {
    const { store, meter } = piece.file;
    const fetched = await this.#fill(piece, buffer).finally(meter.reserve(buffer.length));
    piece.ready = true;
    for (const waiter of piece.waiters.splice(0)) waiter();
    if (!fetched || !store) return;
    this.pump();
    const fleeting = meter.bytesPerMs > FAST_LINK && this.#streams.isInLongRun(piece.file, piece.start);
    await store.write(fetched.bytes, fetched.offset, fleeting);
  }

  /** Fills the buffer from the store and the server, and returns the part that came from the server. */
  async #fill(piece: Piece, buffer: Buffer): Promise<{ bytes: Buffer; offset: number } | undefined> {
    const { file, start, cause, since } = piece;
    const { link, store } = file;
    const found = await (store?.read(buffer, start) ?? [false]);
    if (found.includes(true)) this.context.counters.cacheHits++;
    if (!found.includes(false)) return undefined;
    if (!link || (cause === 'stream' && !file.cold)) throw NOT_CACHED;
    const from = found.indexOf(false) * BLOCK;
    const bytes = buffer.subarray(from, store && (found.lastIndexOf(false) + 1) * BLOCK);
    const offset = start + from;
    const urgency = { since, once: cause !== 'reader' };
    const fetching = file.meter.measureForReader(bytes.length, () => link.fetch(bytes, offset, urgency));
    if (cause === 'reader') {
      file.cold = true;
      this.#streams.rewind(file, start);
      this.#neighbours.missed(piece);
      this.pump();
    }
    await fetching;
    return { bytes, offset };
  }

  #fail(piece: Piece, error: unknown): void {
    this.#memory.release(piece);
    this.#neighbours.failed(piece);
    for (const waiter of piece.waiters.splice(0)) waiter(error);
  }
}
