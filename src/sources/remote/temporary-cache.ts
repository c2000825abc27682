// Where fetched blocks are kept when there is no --remote-cache: a ring in a file with no name, in which the
// newest block takes the place of the oldest. Trouble here is a miss, never an error.
import { statfs } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { explain } from '../../base/error.js';
import { GiB, MiB } from '../../base/units.js';
import { namelessFile, temporaryFolder } from '../file/nameless.js';
import type { WritableFile } from '../file/writable-file.js';
import type { SourceContext } from '../source.js';
import { BLOCK } from './store/layout.js';
import type { BlockStore } from './piece.js';

const DEFAULT_SIZE = GiB;
/** The index takes memory for each block. */
const LARGEST_SIZE = 4 * GiB;
/** The overlay may need the same disk, so the file takes only this share of the room, asked anew at each step. */
const SHARE_OF_FREE_SPACE = 1 / 4;
const GROWTH_STEP = (32 * MiB) / BLOCK;

/** One object's blocks, and the slot that each is in. */
type Index = Map<number, number>;

export class TemporaryCache {
  #file?: Promise<WritableFile | undefined>;
  #growing?: Promise<void>;
  /** In slots of one block: the most that there may be, how many there is room for now, and the next to fill. */
  #limit: number;
  #room = 0;
  #head = 0;
  /** By slot. The checksum also catches a slot that was filled anew during a read or a write. */
  readonly #owners: Index[] = [];
  readonly #blocks: number[] = [];
  readonly #checksums: number[] = [];

  constructor(private readonly context: SourceContext) {
    this.#limit = Math.floor(Math.min(context.options.tempCacheSize ?? DEFAULT_SIZE, LARGEST_SIZE) / BLOCK);
    context.defer(async () => (await this.#file)?.close());
  }

  /** In bytes. */
  get limit(): number {
    return this.#limit * BLOCK;
  }

  /** A place for one more object. */
  newStore(): BlockStore {
    const index: Index = new Map();
    return {
      read: (into, offset) => this.#read(index, into, offset / BLOCK),
      write: (data, offset) => this.#write(index, data, offset / BLOCK),
    };
  }

  async #read(index: Index, into: Buffer, first: number): Promise<boolean[]> {
    const slots = Array.from({ length: Math.ceil(into.length / BLOCK) }, (_, n) => index.get(first + n));
    const checksums = slots.map((slot) => (slot === undefined ? NaN : this.#checksums[slot]));
    const found = slots.map(() => false);
    for (let start = 0, end = 1; start < slots.length; start = end++) {
      const slot = slots[start];
      if (slot === undefined) continue;
      while (slots[end] === slot + end - start) end++;
      try {
        await (await this.#file)!.read(into.subarray(start * BLOCK, end * BLOCK), slot * BLOCK);
      } catch {
        continue;
      }
      for (let n = start; n < end; n++) found[n] = checksumOf(into, n) === checksums[n];
    }
    return found;
  }

  async #write(index: Index, data: Buffer, first: number): Promise<void> {
    const file = await (this.#file ??= namelessFile().catch((error: unknown) => this.#stopAt(0, error)));
    const total = Math.ceil(data.length / BLOCK);
    for (let done = 0; file && done < total;) {
      while (this.#head >= this.#room && this.#room < this.#limit)
        await (this.#growing ??= this.#grow().finally(() => (this.#growing = undefined)));
      if (this.#room === 0) return;
      if (this.#head >= this.#room) this.#head = 0;
      const slot = this.#head;
      const count = Math.min(total - done, this.#room - slot);
      this.#head += count;
      try {
        await file.write(data.subarray(done * BLOCK, (done + count) * BLOCK), slot * BLOCK);
      } catch (error) {
        return this.#stopAt(slot, error);
      }
      for (let n = 0; n < count; n++, done++)
        this.#enter(slot + n, index, first + done, checksumOf(data, done));
    }
  }

  #enter(slot: number, index: Index, block: number, checksum: number): void {
    const [owner, old] = [this.#owners[slot], this.#blocks[slot]!];
    if (owner?.get(old) === slot) owner.delete(old);
    index.set(block, slot);
    [this.#owners[slot], this.#blocks[slot], this.#checksums[slot]] = [index, block, checksum];
  }

  async #grow(): Promise<void> {
    const free = await statfs(temporaryFolder()).then(
      ({ bavail, bsize }) => bavail * bsize,
      () => 0,
    );
    const allowed = Math.floor((free / BLOCK + this.#room) * SHARE_OF_FREE_SPACE);
    this.#limit = Math.min(this.#limit, Math.max(this.#room, allowed));
    this.#room = Math.min(this.#limit, this.#room + GROWTH_STEP);
  }

  /** The ring closes before a slot that cannot be written. */
  #stopAt(slot: number, error: unknown): undefined {
    this.#room = this.#limit = Math.min(this.#limit, slot);
    this.context.log.info({}, `keeping fewer fetched blocks: ${explain(error).message}`);
  }
}

function checksumOf(data: Buffer, block: number): number {
  return crc32(data.subarray(block * BLOCK, (block + 1) * BLOCK));
}
