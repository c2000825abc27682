// Feeding stored bytes to a decoder.
import { borrow, giveBack } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { MiB } from '../../base/units.js';
import { cutShort, type Chunks } from './method.js';

const CHUNK = MiB;

/**
 * Yields what `fill` makes of a buffer until it makes nothing, and has it make the next while one is in use.
 * A buffer stays as it is until the next is asked for.
 */
export async function* filledAhead<T>(fill: (into: Buffer) => Promise<T | undefined>): AsyncIterable<T> {
  let [current, next] = [borrow(CHUNK), borrow(CHUNK)];
  let filling = fill(current);
  try {
    for (let made; (made = await filling); [current, next] = [next, current]) {
      filling = fill(next);
      // It is awaited in its turn.
      filling.catch(() => {});
      yield made;
    }
  } finally {
    await filling.catch(() => {});
    giveBack(current);
    giveBack(next);
  }
}

/** A disk's bytes from first to last. */
export function chunksOf(disk: Disk): AsyncIterable<Buffer> {
  let offset = 0;
  return filledAhead(async (into) => {
    if (offset === disk.size) return undefined;
    const chunk = into.subarray(0, disk.size - offset);
    await disk.read(chunk, offset);
    offset += chunk.length;
    return chunk;
  });
}

/** A place in a sequence of chunks. */
export class Input {
  /** How many bytes have been skipped. */
  position = 0;
  readonly #chunks: AsyncIterator<Buffer> | Iterator<Buffer>;
  #rest: Buffer = Buffer.alloc(0);

  constructor(chunks: Chunks) {
    this.#chunks =
      Symbol.asyncIterator in chunks ? chunks[Symbol.asyncIterator]() : chunks[Symbol.iterator]();
  }

  /** The next bytes, without passing them. Fewer than `least` only at the end. */
  async peek(least = 1): Promise<Buffer> {
    while (this.#rest.length < least) {
      const held = (this.#rest = Buffer.from(this.#rest));
      const next = await this.#chunks.next();
      if (next.done) break;
      this.#rest = held.length > 0 ? Buffer.concat([held, next.value]) : next.value;
    }
    return this.#rest;
  }

  /** Passes bytes that `peek` has shown. */
  skip(length: number): void {
    this.#rest = this.#rest.subarray(length);
    this.position += length;
  }

  /** Passes `length` bytes, and shows them to `use` piece by piece. Throws if there are fewer. */
  async pass(length: number, use?: (piece: Buffer, offset: number) => void): Promise<void> {
    for (let done = 0; done < length;) {
      const piece = (await this.peek()).subarray(0, length - done);
      if (piece.length === 0) throw cutShort();
      use?.(piece, done);
      this.skip(piece.length);
      done += piece.length;
    }
  }

  async takeInto(into: Buffer): Promise<Buffer> {
    await this.pass(into.length, (piece, offset) => into.set(piece, offset));
    return into;
  }

  take(length: number): Promise<Buffer> {
    return this.takeInto(Buffer.allocUnsafe(length));
  }

  async close(): Promise<void> {
    await this.#chunks.return?.();
  }
}
