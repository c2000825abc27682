// A pass over bzip2 data on all cores.
import { availableParallelism } from 'node:os';
import { hasCode } from '../../base/error.js';
import { MiB } from '../../base/units.js';
import { borrow, giveBack, isZero, ZEROS } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { NotSplittable, splitBzip2 } from './bzip2-split.js';
import { chunksOf } from './input.js';
import type { Chunks, Note, StreamOptions } from './method.js';
import { ShimDecoder } from './shim-decoder.js';
import { decodeStream } from './stream.js';

/** Each takes up to 4 MiB for its decoder, and its pieces. A few more than cores, since blocks differ in cost. */
const MOST_BLOCKS = Math.min(availableParallelism() + 3, 8);
/** Runs of one byte can make a block 45 MB long. It keeps this many pieces that are not zeros until its turn. */
const MOST_HELD = 3;

/** A block that is stored this short is one long run. */
const LONGEST_RUN_BLOCK = 128;

class Block {
  /** How much it has made, while all of that is zeros. */
  zeros?: number = 0;
  readonly #decoder: ShimDecoder;
  readonly #pieces: Buffer[] = [];
  #ended = false;
  #decoding?: Promise<void>;

  constructor(readonly stream: Buffer) {
    this.#decoder = new ShimDecoder('bzip2', [stream], { alone: true });
  }

  start(): Promise<void> {
    // It is awaited in its turn.
    (this.#decoding ??= this.#decodeSome()).catch(() => {});
    return this.#decoding;
  }

  async *decoded(): AsyncIterable<Buffer> {
    await this.start().catch((error: unknown) => {
      throw hasCode(error, 'EIO') ? new NotSplittable() : error;
    });
    for (;;) {
      yield* this.#pieces;
      this.#dropPieces();
      if (this.#ended) return;
      await (this.#decoding = this.#decodeSome());
    }
  }

  async close(): Promise<void> {
    await this.#decoding?.catch(() => {});
    this.#dropPieces();
    await this.#decoder.close();
  }

  async #decodeSome(): Promise<void> {
    for (let held = 0; held < MOST_HELD && !this.#ended;) {
      const room = borrow(MiB);
      this.#pieces.push(room);
      const piece = room.subarray(0, await this.#decoder.fill(room));
      this.#ended = piece.length < room.length;
      const zeros = isZero(piece);
      this.#pieces[this.#pieces.length - 1] = zeros ? ZEROS.subarray(0, piece.length) : piece;
      if (zeros) giveBack(room);
      else held++;
      this.zeros = zeros && this.zeros !== undefined ? this.zeros + piece.length : undefined;
    }
  }

  #dropPieces(): void {
    for (const piece of this.#pieces.splice(0)) if (piece.buffer !== ZEROS.buffer) giveBack(piece);
  }
}

async function* decodeApart(stored: Chunks, options: StreamOptions): AsyncIterable<Buffer> {
  const blocks: Block[] = [];
  /** The empty part of a disk is one block over and over, which is decoded once. */
  let last: Block | undefined;
  async function* first(): AsyncIterable<Buffer> {
    const block = blocks[0]!;
    if (last?.zeros && last.stream.equals(block.stream))
      for (let left = last.zeros; left > 0; left -= ZEROS.length) yield ZEROS.subarray(0, left);
    else yield* (last = block).decoded();
    await blocks.shift()!.close();
  }
  try {
    for await (const stream of splitBzip2(stored, options)) {
      const block = new Block(stream);
      if (stream.length > LONGEST_RUN_BLOCK || !blocks.at(-1)?.stream.equals(stream)) void block.start();
      if (blocks.push(block) === MOST_BLOCKS) yield* first();
    }
    while (blocks.length > 0) yield* first();
  } finally {
    for (const block of blocks) await block.close();
  }
}

/** As `decodeStream`. `chunks` are those of `stored`. Where the blocks do not come apart, one decoder has the last word. */
export async function* decodeBzip2(
  stored: Disk,
  chunks: Chunks,
  { note, alone }: StreamOptions,
): AsyncIterable<Buffer> {
  const notes: Note[] = [];
  let done = 0;
  try {
    for await (const piece of decodeApart(chunks, { alone, note: (doubt) => notes.push(doubt) })) {
      done += piece.length;
      yield piece;
    }
    for (const doubt of notes) note?.(doubt);
  } catch (error) {
    if (!(error instanceof NotSplittable)) throw error;
    for await (const piece of decodeStream('bzip2', chunksOf(stored), { note, alone })) {
      yield piece.subarray(done);
      done = Math.max(0, done - piece.length);
    }
  }
}
