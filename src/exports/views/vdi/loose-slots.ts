// The bytes of slots that no block is mapped to. They are no part of the guest's disk, so the overlay has
// no place for them, yet the file must keep them: a block is written first, and entered in the map after.
import { borrow, giveBack, isZero, withBuffer } from '../../../disk/buffers.js';
import { inMemory, zeros, type Piece } from '../../../disk/compose.js';
import type { Disk, WritableDisk } from '../../../disk/disk.js';
import type { Quota } from '../../../disk/quota.js';
import { BLOCK_SIZE } from '../../../formats/vdi/layout.js';
import { namelessFile } from '../../../sources/file/nameless.js';

/** Hypervisors leave one or two slots loose at a time, so only other writers need the temporary file. */
const MOST_IN_MEMORY = 8;

const EMPTY = zeros(Infinity);

/** Any slot that it has not been told of holds zeros. Changes must come one at a time. */
export class LooseSlots {
  /** By slot, the block that left it and still has the same bytes. Such a slot needs no storage. */
  readonly #mirrored = new Map<number, number>();
  /** The reverse. */
  readonly #mirrors = new Map<number, number>();
  readonly #inMemory = new Map<number, Buffer>();
  /** By slot, its offset in the temporary file. */
  readonly #inFile = new Map<number, number>();
  #freeOffsets: number[] = [];
  #file?: WritableDisk;

  /** `blocks` is the guest's disk, in whole blocks. `drained` waits for whoever is reading a slot from where it was. */
  constructor(
    private readonly blocks: Disk,
    private readonly drained: (slot: number) => Promise<void>,
    /** Charged for the temporary file. */
    private readonly quota?: Quota,
  ) {}

  get isEmpty(): boolean {
    return this.#mirrored.size + this.#inMemory.size + this.#inFile.size === 0;
  }

  locate(slot: number): Omit<Piece, 'length'> {
    const block = this.#mirrored.get(slot);
    if (block !== undefined) return { disk: this.blocks, at: block * BLOCK_SIZE };
    return this.#storageOf(slot) ?? { disk: EMPTY, at: 0 };
  }

  /** Notes that `block` is leaving `slot`. From now on, call `beforeChange` before the block changes. */
  async mirror(slot: number, block: number): Promise<void> {
    await this.beforeChange(block);
    this.#mirrored.set(slot, block);
    this.#mirrors.set(block, slot);
  }

  isMirrored(block: number): boolean {
    return this.#mirrors.has(block);
  }

  /** Gives the slot that mirrors `block`, if one does, a copy of its own. */
  async beforeChange(block: number): Promise<void> {
    const slot = this.#mirrors.get(block);
    if (slot === undefined) return;
    await withBuffer(BLOCK_SIZE, async (bytes) => {
      await this.blocks.read(bytes, block * BLOCK_SIZE);
      if (!isZero(bytes)) await this.#store(slot, bytes);
    });
    await this.#endMirror(slot);
  }

  /** Writes `data`, or zeros, within a slot. */
  async change(slot: number, skip: number, length: number, data?: Buffer): Promise<void> {
    if (!data && length === BLOCK_SIZE) return this.forget(slot);
    const block = this.#mirrored.get(slot);
    if (block !== undefined) await this.beforeChange(block);
    const storage = this.#storageOf(slot);
    if (storage) {
      const { disk, at } = storage;
      await (data ? disk.write(data, at + skip) : disk.zero(at + skip, length));
    } else if (data && !isZero(data)) {
      await withBuffer(BLOCK_SIZE, async (bytes) => {
        data.copy(bytes.fill(0), skip);
        await this.#store(slot, bytes);
      });
    }
  }

  async forget(slot: number): Promise<void> {
    await this.#endMirror(slot);
    const [memory, offset] = [this.#inMemory.get(slot), this.#inFile.get(slot)];
    this.#inMemory.delete(slot);
    if (memory) giveBack(memory);
    if (offset === undefined) return;
    this.#inFile.delete(slot);
    await this.drained(slot);
    this.#freeOffsets.push(offset);
    if (this.#inFile.size > 0) return;
    const file = this.#file;
    this.quota?.charge(-this.#freeOffsets.length * BLOCK_SIZE);
    [this.#file, this.#freeOffsets] = [undefined, []];
    await file?.close();
  }

  async forgetFrom(first: number): Promise<void> {
    for (const slots of [this.#mirrored, this.#inMemory, this.#inFile]) {
      for (const slot of slots.keys()) if (slot >= first) await this.forget(slot);
    }
  }

  async #endMirror(slot: number): Promise<void> {
    const block = this.#mirrored.get(slot);
    if (block === undefined) return;
    this.#mirrored.delete(slot);
    await this.drained(slot);
    this.#mirrors.delete(block);
  }

  #storageOf(slot: number): { disk: WritableDisk; at: number } | undefined {
    const [memory, at] = [this.#inMemory.get(slot), this.#inFile.get(slot)];
    if (memory) return { disk: inMemory(memory), at: 0 };
    return at === undefined ? undefined : { disk: this.#file!, at };
  }

  async #store(slot: number, bytes: Buffer): Promise<void> {
    if (this.#inMemory.size < MOST_IN_MEMORY) {
      const memory = borrow(BLOCK_SIZE);
      bytes.copy(memory);
      this.#inMemory.set(slot, memory);
      return;
    }
    this.#file ??= await namelessFile();
    if (this.#freeOffsets.length === 0) await this.#grow();
    await this.#file.write(bytes, this.#freeOffsets.at(-1)!);
    this.#inFile.set(slot, this.#freeOffsets.pop()!);
  }

  async #grow(): Promise<void> {
    const { quota } = this;
    await quota?.retrying(async () => {
      quota.require(BLOCK_SIZE);
      quota.charge(BLOCK_SIZE);
    });
    this.#freeOffsets.push(this.#inFile.size * BLOCK_SIZE);
  }
}
