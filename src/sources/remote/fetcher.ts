// The one scheduler for all the remote files of a session, within one budget of memory.
// What a reader waits for goes first. A guess is made only when it can start at once.
import { hasCode, VdmountError } from '../../disk/error.js';
import { joinAll } from '../../disk/io.js';
import { alignDown, alignUp, KiB, MiB } from '../../disk/units.js';
import type { SourceContext } from '../source.js';
import { BLOCK } from './cache/layout.js';
import { Memory } from './memory.js';
import { claim, lengthOf, pieceAt, type Piece, type RemoteFile } from './piece.js';
import type { Prefetcher } from './prefetch.js';
import { MOST_AHEAD, Streams } from './streams.js';

const MOST_REQUESTS = 64;
const MOST_GUESSES = 32;
/** Bytes of guesses on the way. It shrinks on a slow link, where they would crowd out the readers. */
const ALLOWANCE = { least: 256 * KiB, first: 4 * MiB, most: MOST_AHEAD };
const SLOW_MS = 1000;

/** Ends a guess that the cache cannot fill and that is not worth a request. */
const NOT_CACHED = new VdmountError(
  'EIO',
  'this part is not in the cache, and --offline forbids fetching it',
);

export class Fetcher {
  prefetcher?: Prefetcher;
  readonly #streams = new Streams();
  readonly #memory = new Memory();
  readonly #queue = new Set<Piece>();
  readonly #running = new Set<Promise<void>>();
  #busyBytes = 0;
  #guesses = 0;
  #guessBytes = 0;
  #allowance = ALLOWANCE.first;

  constructor(private readonly context: SourceContext) {
    // Fetches have been aborted by now. What is left is writing to the cache.
    context.defer(async () => {
      while (this.#running.size > 0) await Promise.all(this.#running);
    });
  }

  read(file: RemoteFile, into: Buffer, offset: number): Promise<void> {
    const foreseen = this.prefetcher?.note(file, offset, into.length);
    if (!foreseen) this.#streams.note(file, offset, into.length);
    return this.#gather(file, into, offset);
  }

  /** Drops a file whose signal has been aborted. */
  forget(file: RemoteFile): void {
    this.#streams.forget(file);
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
    while (
      this.#guesses < MOST_GUESSES &&
      this.#guessBytes < this.#allowance &&
      this.#running.size < MOST_REQUESTS &&
      this.#busyBytes < MOST_AHEAD
    ) {
      const piece = this.#streams.next() ?? this.prefetcher?.next(this.#keep);
      if (!piece) return;
      if (!this.#memory.house(piece)) return this.#memory.release(piece);
      this.#start(piece);
    }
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
    const since = performance.now();
    const error = await new Promise((resolve) => {
      piece.waiters.push((failure) => resolve(failure ?? this.#copy(piece, into, offset)));
    });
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

  #start(piece: Piece): void {
    const bytes = lengthOf(piece);
    const guess = piece.cause === 'reader' ? 0 : 1;
    const book = (sign: number): void => {
      this.#busyBytes += sign * bytes;
      this.#guesses += sign * guess;
      this.#guessBytes += sign * guess * bytes;
    };
    book(1);
    const work = this.#load(piece, piece.buffer!)
      .then(
        () => (piece.file.signal.aborted ? this.#memory.release(piece) : this.#memory.shelve(piece)),
        (error: unknown) => this.#fail(piece, error),
      )
      .then(() => {
        book(-1);
        this.#running.delete(work);
        this.pump();
      });
    this.#running.add(work);
  }

  async #load(piece: Piece, buffer: Buffer): Promise<void> {
    const { file, start, cause, since } = piece;
    const found = (await file.cached?.read(buffer, start)) ?? [];
    const [first, last] = file.cached ? [found.indexOf(false), found.lastIndexOf(false)] : [0, Infinity];
    const missing = first < 0 ? undefined : buffer.subarray(first * BLOCK, (last + 1) * BLOCK);
    if (missing) {
      if (!file.link || (cause === 'stream' && !file.cold)) throw NOT_CACHED;
      if (cause === 'reader') {
        file.cold = true;
        this.#streams.rewind(file, start);
      }
      await file.link.fetch(missing, start + first * BLOCK, { since, once: cause !== 'reader' });
      if (cause !== 'reader') this.#adapt(missing.length, performance.now() - since);
    }
    if (found.includes(true)) this.context.counters.cacheHits++;
    piece.ready = true;
    for (const waiter of piece.waiters.splice(0)) waiter();
    if (missing) await file.cached?.write(missing, start + first * BLOCK);
  }

  #adapt(bytes: number, tookMs: number): void {
    const wanted = this.#allowance + (tookMs < SLOW_MS ? bytes : -bytes / 2);
    this.#allowance = Math.max(ALLOWANCE.least, Math.min(ALLOWANCE.most, wanted));
  }

  #fail(piece: Piece, error: unknown): void {
    this.#memory.release(piece);
    for (const waiter of piece.waiters.splice(0)) waiter(error);
  }
}
