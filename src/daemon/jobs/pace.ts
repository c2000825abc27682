// A job's reads and the guest's requests are served by one thread. While the guest is busy, it comes first.
import { setTimeout as sleep } from 'node:timers/promises';
import { Mutex } from 'async-mutex';
import type { Counters } from '../../base/report.js';

/** The guest counts as busy for this long after a request. */
const BUSY_MS = 20;
/** After each read, the job rests so many times as long as the read took. */
const REST = 15;
/** A read that takes longer than this was waiting for a disk or a server, and kept nobody from the thread. */
const LONGEST_WORK_MS = 2;

export class Pace {
  readonly #turn = new Mutex();
  #guestBytes: number;
  #busyUntil = 0;
  #restOwed = 0;

  constructor(private readonly counters: Counters) {
    this.#guestBytes = counters.bytesRead + counters.bytesWritten;
  }

  run<T>(read: () => Promise<T>): Promise<T> {
    if (!this.#guestIsBusy()) return read();
    return this.#turn.runExclusive(async () => {
      if (this.#restOwed >= 1) await sleep(this.#restOwed);
      const started = performance.now();
      const result = await read();
      this.#restOwed =
        (this.#restOwed < 1 ? this.#restOwed : 0) +
        REST * Math.min(LONGEST_WORK_MS, performance.now() - started);
      return result;
    });
  }

  #guestIsBusy(): boolean {
    const [bytes, now] = [this.counters.bytesRead + this.counters.bytesWritten, performance.now()];
    if (bytes !== this.#guestBytes) this.#busyUntil = now + BUSY_MS;
    this.#guestBytes = bytes;
    return now < this.#busyUntil;
  }
}
