// One pass over a source from first to last, which feeds every hash of it.
import { MiB } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import type { Range } from '../../disk/salvage.js';
import type { Hash, HashThreads } from './threads.js';

/** Told how many more bytes have been gone through. It throws to stop the work. */
export type Advance = (bytes: number) => Promise<void>;

const PIECE = 2 * MiB;
const SLOTS = 6;

/** Pieces go round a ring, so that reading and the faster hashes can run ahead of the slowest. One pass uses it at a time. */
export class Ring {
  readonly #slots: { memory: Buffer; hashed: Promise<unknown> }[] = [];

  /** Has `use` fill a piece, and keeps that unchanged until the work which it returns has settled. */
  async next(length: number, use: (piece: Buffer) => Promise<Promise<unknown>[]>): Promise<void> {
    const oldest = this.#slots.length === SLOTS ? this.#slots.shift() : undefined;
    await oldest?.hashed;
    const memory = oldest?.memory ?? Buffer.from(new SharedArrayBuffer(PIECE));
    const hashed = joinAll(await use(memory.subarray(0, length)));
    // A failure is thrown when the ring comes round, or by `digest`.
    hashed.catch(() => {});
    this.#slots.push({ memory, hashed });
  }
}

/** Picks one hash's ranges out of the pieces of its source, which come in order. */
class RangeHash {
  readonly #ranges: Iterator<Range, undefined>;
  #range: Range | undefined;
  #digest?: Promise<string>;

  constructor(
    private readonly hash: Hash,
    ranges: Iterable<Range>,
  ) {
    this.#ranges = ranges[Symbol.iterator]();
    this.#range = this.#ranges.next().value;
  }

  needsBytesBefore(end: number): boolean {
    return this.#range !== undefined && this.#range.offset < end;
  }

  take(piece: Buffer, at: number): Promise<unknown> {
    const parts: Buffer[] = [];
    while (this.needsBytesBefore(at + piece.length)) {
      const { offset, length } = this.#range!;
      const end = offset + length - at;
      parts.push(piece.subarray(Math.max(0, offset - at), Math.max(0, end)));
      if (end > piece.length) break;
      this.#range = this.#ranges.next().value;
    }
    return this.hash.update(parts);
  }

  digest(): Promise<string> {
    return (this.#digest ??= this.hash.digest());
  }
}

export class HashPass {
  readonly #hashes: RangeHash[] = [];
  readonly #ofWhole = new Map<string, RangeHash>();
  #position = 0;

  constructor(
    readonly source: Disk,
    private readonly threads: HashThreads,
    private readonly ring: Ring,
    private readonly advance: Advance,
  ) {}

  /** Before the pass. `ranges` ascend, and are the whole source by default. Returns what gives the digest after it. */
  add(algorithm: string, ranges?: Iterable<Range>): () => Promise<string> {
    let hash = ranges ? undefined : this.#ofWhole.get(algorithm);
    if (!hash) {
      hash = new RangeHash(
        this.threads.start(algorithm),
        ranges ?? [{ offset: 0, length: this.source.size }],
      );
      this.#hashes.push(hash);
      if (!ranges) this.#ofWhole.set(algorithm, hash);
    }
    return () => hash.digest();
  }

  /** Takes bytes that were read anyway. They come in order, and the pass itself reads what they leave out. */
  async take(bytes: Buffer, offset: number): Promise<void> {
    if (this.#hashes.length === 0) return;
    await this.#readUpTo(offset);
    await this.#goUpTo(offset + bytes.length, (piece, at) => bytes.copy(piece, 0, at - offset));
  }

  /** Reads the rest. */
  async finish(): Promise<void> {
    await (this.#hashes.length > 0 ? this.#readUpTo(this.source.size) : this.advance(this.source.size));
  }

  #readUpTo(end: number): Promise<void> {
    return this.#goUpTo(end, (piece, at) => this.source.read(piece, at));
  }

  async #goUpTo(end: number, fill: (piece: Buffer, at: number) => unknown): Promise<void> {
    while (this.#position < end) {
      const at = this.#position;
      const length = Math.min(PIECE, end - at);
      const wanting = this.#hashes.filter((hash) => hash.needsBytesBefore(at + length));
      if (wanting.length > 0) {
        await this.ring.next(length, async (piece) => {
          await fill(piece, at);
          return wanting.map((hash) => hash.take(piece, at));
        });
      }
      this.#position += length;
      await this.advance(length);
    }
  }
}
