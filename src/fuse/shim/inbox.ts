// The memory that requests are received in. A write's data stays where the kernel put it until the
// disk is done with it, and later requests are received behind it or in another slab.
import { alignUp, MiB } from '../../disk/units.js';
import { INBOX_ROOM } from '../../native/fuse.js';

const SLAB_BYTES = INBOX_ROOM + MiB + 4096;
const MAX_SLABS = 10;
const CACHE_LINE = 64;

export interface Slab {
  readonly memory: Buffer;
  /** Writes whose data lies here. */
  users: number;
}

export class Inbox {
  readonly #idle: Slab[] = [];
  #made = 0;
  /** Absent while every slab is in use: the kernel then keeps its requests. */
  #current?: Slab;

  constructor(private readonly device: { receiveInto(memory: Buffer, at: number): void; pause(): void }) {
    this.#next();
  }

  /** Keeps the request just received, which ends at `end`, until `release`. */
  keep(end: number): Slab {
    const slab = this.#current!;
    slab.users++;
    const at = alignUp(end, CACHE_LINE);
    if (at + INBOX_ROOM <= SLAB_BYTES) this.device.receiveInto(slab.memory, at);
    else this.#next();
    return slab;
  }

  release(slab: Slab): void {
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
      this.#current = { memory: Buffer.allocUnsafeSlow(SLAB_BYTES), users: 0 };
    }
    if (this.#current) this.device.receiveInto(this.#current.memory, 0);
    else this.device.pause();
  }
}
