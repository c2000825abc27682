// The target of a copy is synced and dropped from the page cache as it fills. So the last sync finds little left to do,
// the same few pages are used over and over, and nobody else's are pushed out.
import { MiB } from '../../base/units.js';

const STEP = 32 * MiB;

export class CopyFlow {
  running?: Promise<void>;
  #waitingBytes = 0;

  /** A failure of `drain` must last, so that the final sync reports it. */
  constructor(private readonly drain: () => Promise<void>) {}

  /** Waits while the disk is more than a step behind. */
  async wrote(bytes: number): Promise<void> {
    if ((this.#waitingBytes += bytes) < STEP) return;
    this.#waitingBytes = 0;
    const before = this.running;
    this.running = Promise.resolve(before)
      .then(this.drain)
      .catch(() => {});
    await before;
  }
}
