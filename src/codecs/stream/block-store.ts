// Room for decoded blocks that are too large to keep many of in memory.
import { isZero } from '../../disk/buffers.js';
import type { WritableDisk } from '../../disk/disk.js';
import { joinAll } from '../../disk/io.js';
import { alignUp, MiB } from '../../base/units.js';
import type { Scratch } from './unpacking.js';

/** A block is written in pieces of this size. */
export const PIECE = MiB;
const BLOCKS_IN_MEMORY = 2;

type Backing = Pick<WritableDisk, 'read' | 'write'>;

/** Holds one block after another. Pieces of zeros are only noted. */
export class Slot {
  readonly #zeros: boolean[] = [];

  constructor(
    readonly backing: Backing,
    private readonly start: number,
  ) {}

  async write(piece: Buffer, offset: number): Promise<void> {
    const zeros = (this.#zeros[offset / PIECE] = isZero(piece));
    if (!zeros) await this.backing.write(piece, this.start + offset);
  }

  read(into: Buffer, offset: number): Promise<void> {
    const reads = [];
    for (let done = 0; done < into.length;) {
      const at = offset + done;
      const part = into.subarray(done, done + PIECE - (at % PIECE));
      if (this.#zeros[Math.floor(at / PIECE)]) part.fill(0);
      else reads.push(this.backing.read(part, this.start + at));
      done += part.length;
    }
    return joinAll(reads);
  }
}

function inMemory(size: number): Backing {
  const bytes = Buffer.allocUnsafeSlow(size);
  return {
    read: async (into, offset) => void bytes.copy(into, 0, offset),
    write: async (data, offset) => void data.copy(bytes, offset),
  };
}

/** Slots in a temporary file, which the kernel keeps in memory as far as it has room. Failing that, two in memory. */
export class BlockStore {
  capacity = BLOCKS_IN_MEMORY;
  #file?: WritableDisk;
  #made = 0;
  #free: Slot[] = [];
  readonly #slotSize: number;

  constructor(
    largest: number,
    private readonly scratch?: Scratch,
  ) {
    this.#slotSize = alignUp(largest, PIECE);
    const fitting = Math.floor((scratch?.room ?? 0) / this.#slotSize);
    if (fitting > BLOCKS_IN_MEMORY) [this.#file, this.capacity] = [scratch!.file, fitting];
  }

  /** Nothing if all are in use. */
  take(): Slot | undefined {
    if (this.#free.length > 0 || this.#made === this.capacity) return this.#free.pop();
    const start = this.#made++ * this.#slotSize;
    return this.#file ? new Slot(this.#file, start) : new Slot(inMemory(this.#slotSize), 0);
  }

  giveBack(slot: Slot): void {
    if (this.#file || slot.backing !== this.scratch?.file) this.#free.push(slot);
  }

  /** For when the file takes no more. Its slots stay readable until they are given back. */
  moveToMemory(): void {
    if (this.#file)
      [this.#file, this.capacity, this.#made, this.#free] = [undefined, BLOCKS_IN_MEMORY, 0, []];
  }

  async close(): Promise<void> {
    await this.scratch?.file.close();
  }
}
