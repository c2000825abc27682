// The kernel leaves written data in memory until a sync, and the disk stands idle till then. One large sync foretells
// another, so for a while after it the disk is set going as the data comes, and the next sync finds little left to do.
import { MiB } from '../../base/units.js';

const LARGE_SYNC = 2 * MiB;
const SPELL_MS = 250;
const STEP = MiB;

export class EarlyWriteOut {
  running?: Promise<unknown>;
  #until = 0;
  #waitingBytes = 0;

  /** `start` promises nothing about the data, and never fails. */
  constructor(private readonly start: () => Promise<unknown>) {}

  /** Begins a spell that has no end. */
  expectSync(): void {
    this.#until = Infinity;
  }

  synced(bytes: number, now: number): void {
    this.#waitingBytes = 0;
    if (bytes >= LARGE_SYNC) this.#until = Math.max(this.#until, now + SPELL_MS);
  }

  wrote(bytes: number, now: number): void {
    this.#waitingBytes += bytes;
    if (this.#waitingBytes < STEP || now >= this.#until || this.running) return;
    this.#waitingBytes = 0;
    this.running = this.start().finally(() => (this.running = undefined));
  }
}
