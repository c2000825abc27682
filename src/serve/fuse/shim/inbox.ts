// The memory that requests are received in. A write's data stays where the kernel put it until the
// disk is done with it, and later requests are received behind it or in another slab.
import { allocate, borrow, capacityOf, giveBack } from '../../../disk/buffers.js';
import { alignUp, KiB, MiB } from '../../../base/units.js';
import { INBOX_ROOM } from '../../../native/fuse.js';

const SLAB_BYTES = INBOX_ROOM + MiB + 4096;
const MAX_SLABS = 6;
const CACHE_LINE = 64;
const SMALL_WRITE = 256 * KiB;
const MAX_COPIED = 4 * MiB;

export interface Kept {
  readonly data: Buffer;
  /** Absent if the data was copied out. */
  readonly slab?: Slab;
}

interface Slab {
  readonly memory: Buffer;
  /** Writes whose data lies here. */
  users: number;
}

export class Inbox {
  readonly #idle: Slab[] = [];
  #made = 0;
  #copied = 0;
  /** Absent while every slab is in use: the kernel then keeps its requests. */
  #current?: Slab;

  constructor(private readonly device: { receiveInto(memory: Buffer, at: number): void; pause(): void }) {
    this.#next();
  }

  /** Keeps the data of the write just received, until `release`. */
  keep(start: number, length: number): Kept {
    const slab = this.#current!;
    const data = slab.memory.subarray(start, start + length);
    // Small writes that wait for a server would each pin a slab, until nothing more could be received.
    if (
      length <= SMALL_WRITE &&
      this.#made - this.#idle.length > MAX_SLABS / 2 &&
      this.#copied < MAX_COPIED
    ) {
      const copy = borrow(length);
      data.copy(copy);
      this.#copied += capacityOf(length);
      return { data: copy };
    }
    slab.users++;
    const at = alignUp(start + length, CACHE_LINE);
    if (at + INBOX_ROOM <= SLAB_BYTES) this.device.receiveInto(slab.memory, at);
    else this.#next();
    return { data, slab };
  }

  release({ data, slab }: Kept): void {
    if (!slab) {
      this.#copied -= capacityOf(data.length);
      return giveBack(data);
    }
    if (--slab.users > 0) return;
    this.#current ??= slab;
    if (slab === this.#current) this.device.receiveInto(slab.memory, 0);
    else this.#idle.push(slab);
  }

  /** Receives again, past the bound if need be. For when no more data will be kept. */
  reopen(): void {
    this.#made = 0;
    if (!this.#current) this.#next();
  }

  #next(): void {
    this.#current = this.#idle.pop();
    if (!this.#current && this.#made < MAX_SLABS) {
      this.#made++;
      this.#current = { memory: allocate(SLAB_BYTES), users: 0 };
    }
    if (this.#current) this.device.receiveInto(this.#current.memory, 0);
    else this.device.pause();
  }
}
