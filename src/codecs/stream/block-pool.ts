// The decoders and the room that the large blocks of many files share, so that a set costs no more than one file.
// No file of a pool may be read through another of that pool: its decoder could wait for a turn that it holds itself.
import { availableParallelism } from 'node:os';
import { MiB } from '../../base/units.js';
import { BlockStore, type Slot } from './block-store.js';
import type { Scratch } from './unpacking.js';

/** Two decoders may always run. Further ones share this, each counted with a window as large as its block. */
const DECODER_BUDGET = 48 * MiB;
const DECODER_BUFFERS = 3 * MiB;
/** One more than there are cores, since each decoder pauses for its input and its output. */
const MOST_DECODERS = availableParallelism() + 1;

const decodersFor = (size: number): number =>
  Math.min(MOST_DECODERS, 2 + Math.floor(DECODER_BUDGET / (size + DECODER_BUFFERS)));

export interface PooledBlock {
  readonly size: number;
  /** While it has any, it is not dropped, and is decoded before blocks that have none. */
  readonly readers: number;
  /** Set by the pool, from when the block's turn comes until it is dropped. */
  slot?: Slot;
  /** Fills its slot, or else has itself dropped. It does not fail. */
  decode(slot: Slot): Promise<void>;
  /** Tells that the pool has dropped it. */
  dropped(): void;
}

export class BlockPool {
  readonly #queue: PooledBlock[] = [];
  readonly #running = new Map<PooledBlock, Promise<void>>();
  /** Those that have a slot, least recently used first. */
  readonly #placed = new Set<PooledBlock>();
  #opening?: Promise<void>;
  #store?: BlockStore;

  /** `scratch` gives nothing if there is no folder for it. */
  constructor(private readonly scratch: () => Promise<Scratch | undefined>) {}

  /** Must have settled before a block is added. */
  open(): Promise<void> {
    return (this.#opening ??= this.scratch().then((file) => void (this.#store = new BlockStore(file))));
  }

  /** How many blocks of this size are worth decoding ahead. */
  aheadFor(size: number): number {
    return Math.min(decodersFor(size), this.#store!.capacityFor(size) - 1);
  }

  get waiting(): number {
    return this.#queue.length;
  }

  add(block: PooledBlock): void {
    this.#queue.push(block);
  }

  touch(block: PooledBlock): void {
    if (this.#placed.delete(block)) this.#placed.add(block);
  }

  /** Nothing may use its slot any more. */
  drop(block: PooledBlock): void {
    if (this.#placed.delete(block)) block.slot!.release();
    else if (this.#queue.includes(block)) this.#queue.splice(this.#queue.indexOf(block), 1);
    block.slot = undefined;
    block.dropped();
  }

  /** Settles once the block is not being decoded. */
  async idle(block: PooledBlock): Promise<void> {
    await this.#running.get(block);
  }

  startNext(): void {
    while (this.#queue.length > 0) {
      const index = Math.max(
        0,
        this.#queue.findIndex(({ readers }) => readers > 0),
      );
      const block = this.#queue[index]!;
      const slot = this.#running.size < decodersFor(block.size) && this.#takeSlot(block.size);
      if (!slot) return;
      this.#queue.splice(index, 1);
      this.#placed.add(block);
      block.slot = slot;
      const running = block.decode(slot).then(() => {
        this.#running.delete(block);
        this.startNext();
      });
      this.#running.set(block, running);
    }
  }

  async close(): Promise<void> {
    await this.#opening;
    await this.#store?.close();
  }

  #takeSlot(size: number): Slot | undefined {
    let slot = this.#store!.take(size);
    for (const block of this.#placed) {
      if (slot) break;
      if (block.readers > 0 || this.#running.has(block)) continue;
      this.drop(block);
      slot = this.#store!.take(size);
    }
    return slot;
  }
}
