// The memory of all a session's pieces: one arena, so the bound holds whatever the garbage collector does.
import { allocate, ZEROS } from '../../disk/buffers.js';
import { KiB, MiB } from '../../base/units.js';
import { BLOCK } from './store/layout.js';
import { lengthOf, type Piece } from './piece.js';

const ARENA_SIZE = 24 * MiB;
/** Pieces that have been read keep this much at the cost of those that have not. */
const SPENT_RESERVE = 2 * MiB;
/** Smaller pieces fill the arena from its far end, to leave long runs for the larger. */
const SMALL_PIECE = 256 * KiB;

const blocksOf = (piece: Piece): number => Math.ceil(lengthOf(piece) / BLOCK);

export class Memory {
  /** Takes no real memory until it is written. */
  readonly #arena = allocate(ARENA_SIZE);
  /** One byte for each block of the arena, zero if it is free. */
  readonly #taken = Buffer.alloc(ARENA_SIZE / BLOCK);
  /** The pieces that may be evicted, least recently used first. */
  readonly #spent = new Set<Piece>();
  readonly #unread = new Set<Piece>();
  #spentBytes = 0;

  /** Gives the piece its buffer, unless pieces that are being worked on leave no room. */
  house(piece: Piece): boolean {
    const run = ZEROS.subarray(0, blocksOf(piece));
    for (;;) {
      const at = lengthOf(piece) < SMALL_PIECE ? this.#taken.lastIndexOf(run) : this.#taken.indexOf(run);
      if (at >= 0) {
        this.#taken.fill(1, at, at + run.length);
        piece.buffer = this.#arena.subarray(at * BLOCK, at * BLOCK + lengthOf(piece));
        return true;
      }
      // The kernel caches what has been read, so that goes first.
      const [oldest] =
        this.#spentBytes > SPENT_RESERVE || this.#unread.size === 0 ? this.#spent : this.#unread;
      if (!oldest) return false;
      this.unshelve(oldest);
      this.release(oldest);
    }
  }

  /** Lets a piece be evicted. */
  shelve(piece: Piece): void {
    (piece.spent ? this.#spent : this.#unread).add(piece);
    if (piece.spent) this.#spentBytes += lengthOf(piece);
  }

  /** Tells whether the piece had been shelved. */
  unshelve(piece: Piece): boolean {
    if (!this.#spent.delete(piece)) return this.#unread.delete(piece);
    this.#spentBytes -= lengthOf(piece);
    return true;
  }

  /** Ends a piece that is not shelved. */
  release(piece: Piece): void {
    for (let at = piece.start; at < piece.end; at += BLOCK) piece.file.pieces.delete(at / BLOCK);
    if (!piece.buffer) return;
    const at = (piece.buffer.byteOffset - this.#arena.byteOffset) / BLOCK;
    this.#taken.fill(0, at, at + blocksOf(piece));
    piece.buffer = undefined;
  }
}
