// What the way to one server can carry, measured from the requests that are made anyway.
import type { Counters } from '../../base/report.js';
import { KiB } from '../../base/units.js';

/** The capacity that is assumed until a transfer shows more, or a queue shows less. */
const FIRST_CAPACITY = 256 * KiB;
/** A request that is no larger takes about one round trip. */
const SMALL_REQUEST = 32 * KiB;
const KEPT_ROUND_TRIPS = 16;
/** In round trips. A very late answer counts as two of those that it takes to show a queue. */
const LATE = 1.15;
const VERY_LATE = 3;
const QUEUE_SHOWN_BY = 5;
/** The most that one late answer counts against the rate. */
const HEAVIEST_SAMPLE = 1 / 4;
/** A link that seems slow gets few guesses, which might show that it no longer is. So it is trusted anew, slowly. */
const RECOVERY = 1.01;
/** How much faster than the known rate guesses are sent: until a queue has shown the limit, and after. */
const PACE = { probing: 2, steady: 1.1 };
/** Timers are no finer than this. */
const BURST_MS = 2;

export class LinkMeter {
  /** What has been asked for and has not arrived. */
  bytesInFlight = 0;
  requestsInFlight = 0;
  /** Zero until a request has been answered. */
  roundTripMs = 0;
  bytesPerMs = 0;
  /** The best that has been seen. The two above also suffer from this process being busy. */
  readonly best = { roundTripMs: Infinity, bytesPerMs: 0 };
  readonly #roundTrips: number[] = [];
  #pace = PACE.probing;
  #lateInARow = 0;
  #busyUntil = 0;
  #forReaders = 0;
  #lastForReaders = -Infinity;
  #waiters: (() => void)[] = [];

  /** `counters.bytesFetched` grows as each byte arrives. */
  constructor(private readonly counters: Counters) {}

  /** The bandwidth-delay product: with this much in flight the link is busy, and nothing waits in a queue. */
  get capacity(): number {
    return this.roundTripMs * this.bytesPerMs;
  }

  /** How long the link needs for what has just been asked of it. */
  get pauseMs(): number {
    return this.requestsInFlight === 0 ? 0 : this.#busyUntil - performance.now() - BURST_MS;
  }

  /** When the last request on a reader's account ended. Infinity while there is one. */
  get quietSince(): number {
    return this.#forReaders > 0 ? Infinity : this.#lastForReaders;
  }

  /** Counts a request as in flight, until the function returned is called. */
  reserve(bytes: number): () => void {
    if (this.requestsInFlight++ === 0) this.#busyUntil = 0;
    this.bytesInFlight += bytes;
    if (this.bytesPerMs > 0)
      this.#busyUntil = Math.max(performance.now(), this.#busyUntil) + bytes / this.bytesPerMs / this.#pace;
    return () => {
      this.bytesInFlight -= bytes;
      this.requestsInFlight--;
      for (const wake of this.#waiters.splice(0)) wake();
    };
  }

  /** Settles when a request that is in flight has ended. */
  nextArrival(): Promise<void> {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  /** `measure`, for what a reader waits for or may soon want. */
  async measureForReader(bytes: number, request: () => Promise<void>): Promise<void> {
    this.#forReaders++;
    await this.measure(bytes, request).finally(() => {
      this.#forReaders--;
      this.#lastForReaders = performance.now();
    });
  }

  /** Learns from a request, which has been reserved. */
  async measure(bytes: number, request: () => Promise<void>): Promise<void> {
    const [started, fetchedBefore] = [performance.now(), this.counters.bytesFetched];
    const ahead = this.bytesInFlight - bytes;
    const unhindered = bytes <= SMALL_REQUEST && ahead <= this.capacity / 2;
    await request();
    const tookMs = Math.max(0.01, performance.now() - started);
    // All that arrived meanwhile, for any request, came over the same link.
    const arrived = this.counters.bytesFetched - fetchedBefore;
    this.best.roundTripMs = Math.min(this.best.roundTripMs, tookMs);
    this.best.bytesPerMs = Math.max(this.best.bytesPerMs, arrived / tookMs);
    this.bytesPerMs ||= FIRST_CAPACITY / tookMs;
    // Requests that were made later may have shared the link with it.
    const alone = arrived - ahead <= 2 * SMALL_REQUEST || tookMs < LATE * this.roundTripMs;
    if (this.roundTripMs === 0 || (unhindered && alone)) this.#noteRoundTrip(tookMs);
    const roundTrips = (tookMs - bytes / this.bytesPerMs) / this.roundTripMs;
    this.#noteRate(arrived / tookMs, bytes, roundTrips, Math.max(ahead + bytes, arrived));
  }

  /**
   * A low rate may only mean that we asked for little, and a late answer that the server was slow. It takes a row
   * of late answers under load to show a queue.
   */
  #noteRate(rate: number, bytes: number, roundTrips: number, load: number): void {
    const loaded = load >= this.capacity / 4;
    if (roundTrips <= LATE) this.#lateInARow = 0;
    else if (loaded) this.#lateInARow += roundTrips > VERY_LATE ? 2 : 1;
    const queued = loaded && this.#lateInARow >= QUEUE_SHOWN_BY;
    if (queued) this.#pace = PACE.steady;
    if (rate > this.bytesPerMs) {
      this.bytesPerMs = rate;
    } else if (queued) {
      const weight = (bytes / this.capacity) * Math.max(1 / 2, roundTrips - 1);
      this.bytesPerMs -= (this.bytesPerMs - rate) * Math.min(HEAVIEST_SAMPLE, weight);
    } else if (this.capacity < FIRST_CAPACITY / 2) {
      this.bytesPerMs *= RECOVERY;
    }
  }

  /** The median leaves out new connections, and lucky answers too. */
  #noteRoundTrip(tookMs: number): void {
    if (this.#roundTrips.push(tookMs) > KEPT_ROUND_TRIPS) this.#roundTrips.shift();
    this.roundTripMs = this.#roundTrips.toSorted((a, b) => a - b)[(this.#roundTrips.length - 1) >> 1]!;
  }
}
