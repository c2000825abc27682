import { statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { onTestFinished } from 'vitest';
import { alignUp, MiB, SECTOR } from '../../src/base/units.js';
import { isZero } from '../../src/disk/buffers.js';
import { noise, readRange } from '../support/data.js';

const MAP = 512;
const STORED_BLOCKS = 388;
export const FREE = 0xfffffffe;

/**
 * Changes a VDI of up to 255 GiB in the steps that VirtualBox 7.0 takes. With its host cache off it writes whole
 * sectors, grows the file before it appends, and does not wait for one write to the map before the next step.
 * `shuffle` then gives the order in which those arrive.
 */
export class Hypervisor {
  head: Buffer;

  constructor(
    private file,
    private options: { cache: boolean; piece?: number; shuffle?: (steps) => unknown[] },
  ) {}

  async open() {
    this.head = await readRange(this.file, 0, MAP);
    this.head = await readRange(this.file, 0, alignUp(MAP + 4 * this.blocks, SECTOR));
    return this;
  }

  get blocks() {
    return this.head.readUInt32LE(384);
  }

  get stored() {
    return this.head.readUInt32LE(STORED_BLOCKS);
  }

  slotOf(block) {
    return this.head.readUInt32LE(MAP + 4 * block);
  }

  blockIn(slot) {
    for (let block = 0; block < this.blocks; block++) if (this.slotOf(block) === slot) return block;
  }

  async read(block) {
    return this.slotOf(block) === FREE
      ? Buffer.alloc(MiB)
      : readRange(this.file, (1 + this.slotOf(block)) * MiB, MiB);
  }

  async write(block, skip, data) {
    if (this.slotOf(block) !== FREE) return this.#put(data, (1 + this.slotOf(block)) * MiB + skip);
    const slot = this.stored;
    if (!this.options.cache) await this.file.resize((2 + slot) * MiB);
    await this.#put(Buffer.concat([Buffer.alloc(skip), data], MiB), (1 + slot) * MiB);
    await this.#run([this.#count(slot + 1), this.#point(block, slot)]);
  }

  async discard(block) {
    const [slot, last] = [this.slotOf(block), this.stored - 1];
    if (slot === FREE) return;
    const move = slot === last ? [] : [await this.#move(last, slot)];
    const truncate = () => this.file.resize((1 + last) * MiB);
    await this.#run([...move, this.#count(last), this.#point(block, FREE), truncate]);
  }

  /** A guest's TRIM. VirtualBox reads a block that it covers only in part, and frees it if the rest is zeros. */
  async trim(offset, length) {
    for (let block = Math.floor(offset / MiB); block * MiB < offset + length; block++) {
      const [from, to] = [Math.max(0, offset - block * MiB), Math.min(MiB, offset + length - block * MiB)];
      if (to - from === MiB || isZero((await this.read(block)).fill(0, from, to))) await this.discard(block);
    }
  }

  async compact() {
    for (let block = 0; block < this.blocks; block++) {
      if ((await this.read(block)).equals(Buffer.alloc(MiB))) await this.#point(block, FREE)();
    }
    let end = this.stored;
    for (let slot = 0; slot < end; slot++) {
      if (this.blockIn(slot) !== undefined) continue;
      while (--end > slot && this.blockIn(end) === undefined);
      if (end > slot) await (await this.#move(end, slot))();
    }
    await this.#count(end)();
    await this.file.resize((1 + end) * MiB);
  }

  /** Takes one seeded action on a disk of `size` bytes. `announce` is told the block that may be harmed. */
  async act(next, size, announce = () => {}) {
    const [block, choice] = [next(Math.ceil(size / MiB)), next(10)];
    const room = Math.min(MiB, size - block * MiB);
    announce(choice < 9 ? block : undefined);
    if (choice < 4) return this.discard(block);
    if (choice === 9) return this.compact();
    if (choice === 8) return this.write(block, 0, Buffer.alloc(room));
    const skip = next(room);
    await this.write(block, skip, noise(1 + next(Math.min(room - skip, 100_000)), next(1e6)));
  }

  async #put(data, offset) {
    const { piece = MiB } = this.options;
    for (let done = 0; done < data.length; done += piece) {
      const part = data.subarray(done, done + piece);
      if (offset + done + part.length > this.file.size) await this.file.resize(offset + done + part.length);
      await this.file.write(part, offset + done);
    }
  }

  async #move(from, to) {
    await this.#put(await readRange(this.file, (1 + from) * MiB, MiB), (1 + to) * MiB);
    return this.#point(this.blockIn(from), to);
  }

  async #run(steps) {
    const { cache, shuffle } = this.options;
    for (const step of shuffle && !cache ? shuffle(steps) : steps) await step();
  }

  #store(at, length) {
    const [from, to] = this.options.cache ? [at, at + length] : [at & ~511, (at & ~511) + 512];
    return this.file.write(Buffer.from(this.head.subarray(from, to)), from);
  }

  #count(stored) {
    return () => (this.head.writeUInt32LE(stored, STORED_BLOCKS), this.#store(72, 400));
  }

  #point(block, slot) {
    return () => (this.head.writeUInt32LE(slot, MAP + 4 * block), this.#store(MAP + 4 * block, 4));
  }
}

/** A seeded order of arrival. */
export const shuffler = (next) => (steps) => {
  const left = [...steps];
  return steps.map(() => left.splice(next(left.length), 1)[0]);
};

/** Passes every change on to all of `files`, and then calls `after`. Reads come from the first. */
export function together(files, after = async () => {}) {
  const all =
    (method) =>
    async (...args) => {
      for (const file of files) await file[method](...args);
      await after();
    };
  return {
    get size() {
      return files[0].size;
    },
    read: (into, offset) => files[0].read(into, offset),
    write: all('write'),
    zero: all('zero'),
    resize: all('resize'),
  };
}

/** An open file, as a disk. */
export async function opened(path) {
  const handle = await open(path, 'r+');
  onTestFinished(() => handle.close());
  return {
    get size() {
      return statSync(path).size;
    },
    read: (into, offset) => handle.read(into, 0, into.length, offset),
    write: (data, offset) => handle.write(data, 0, data.length, offset),
    resize: (size) => handle.truncate(size),
    close: () => handle.close(),
  };
}
