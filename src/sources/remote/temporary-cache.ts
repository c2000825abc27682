// Where fetched blocks are kept when there is no --remote-cache: a ring in a file with no name, in which the
// newest block takes the place of the oldest. Trouble here is a miss, never an error.
//
// A fast stream would spend most of its time here, and is seldom read again. It is kept when it comes a second time.
import { crc32 } from '../../codecs/crc32.js';
import { explain } from '../../base/error.js';
import { GiB, MiB } from '../../base/units.js';
import { Marks } from '../../disk/marks.js';
import { CacheFile } from '../file/cache-file.js';
import type { SourceContext } from '../source.js';
import { BLOCK } from './store/layout.js';
import type { BlockStore } from './piece.js';

const DEFAULT_SIZE = GiB;
/** The index takes memory for each block. */
const LARGEST_SIZE = 4 * GiB;
const GROWTH_STEP = (32 * MiB) / BLOCK;
const MARKS_PAGE = 512;

/** One object's blocks, and the slot that each is in. */
type Index = Map<number, number>;

export class TemporaryCache {
  #file?: Promise<CacheFile | undefined>;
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
    const passed = new Marks(Math.log2(BLOCK), MARKS_PAGE);
    return {
      read: (into, offset) => this.#read(index, into, offset / BLOCK),
      write: async (data, offset, fleeting) => {
        const end = offset + data.length;
        if (!fleeting || passed.runAt(offset, end).marked) return this.#write(index, data, offset / BLOCK);
        if (passed.pages.size * MARKS_PAGE * 8 > 2 * this.#limit)
          passed.pages.delete(passed.pages.keys().next().value!);
        passed.mark(offset, end);
      },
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
      if (!(await (await this.#file)!.read(into.subarray(start * BLOCK, end * BLOCK), slot * BLOCK)))
        continue;
      for (let n = start; n < end; n++) found[n] = checksumOf(into, n) === checksums[n];
    }
    return found;
  }

  async #write(index: Index, data: Buffer, first: number): Promise<void> {
    const file = await (this.#file ??= CacheFile.create().catch((error: unknown) =>
      this.#stop(explain(error).message),
    ));
    const total = Math.ceil(data.length / BLOCK);
    for (let done = 0; file && done < total;) {
      if (this.#head >= this.#room && this.#room < this.#limit) this.#grow(file);
      if (this.#room === 0) return;
      if (this.#head >= this.#room) this.#head = 0;
      const slot = this.#head;
      const count = Math.min(total - done, this.#room - slot);
      this.#head += count;
      if (!(await file.write(data.subarray(done * BLOCK, (done + count) * BLOCK), slot * BLOCK)))
        return this.#stop('there is no room for a temporary file');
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

  #grow(file: CacheFile): void {
    this.#limit = Math.min(this.#limit, this.#room + Math.floor(file.available() / BLOCK));
    const more = Math.min(this.#limit - this.#room, GROWTH_STEP);
    if (file.grow(more * BLOCK)) this.#room += more;
  }

  #stop(why: string): undefined {
    if (this.#limit > 0) this.context.log.info({}, `fetched blocks are kept only in memory: ${why}`);
    this.#room = this.#limit = 0;
  }
}

function checksumOf(data: Buffer, block: number): number {
  return crc32(data.subarray(block * BLOCK, (block + 1) * BLOCK));
}
