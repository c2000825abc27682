// How many requests one server gets at once. Some refuse more than a few, without saying how many:
// then the cap falls to the number that they kept, and after a while it rises again on trial.
import { unlessAborted } from './shared.js';

export const DEFAULT_CONNECTIONS = 64;
/** How long a lowered cap stays. It doubles each time the server proves to mean it. */
const HOLD_MS = { first: 1000, most: 120_000 };

/** One request's place among those in flight. Exactly one of its methods must be called. */
export interface Slot {
  answered(): void;
  /**
   * The server turned the request away. `certain` is for an answer that would otherwise be final.
   * Tells whether the cap was lowered for it.
   */
  refused(certain: boolean): boolean;
  failed(): void;
}

export class Connections {
  /** The present cap. */
  cap: number;
  #inFlight = 0;
  #refusalsInARow = 0;
  #holdMs = HOLD_MS.first;
  #heldUntil = 0;
  /** Whether the cap has risen since it last fell. */
  #onTrial = false;
  readonly #urgent = new Set<() => void>();
  readonly #patient = new Set<() => void>();

  constructor(private readonly most: number) {
    this.cap = most;
  }

  get inFlight(): number {
    return this.#inFlight;
  }

  /** Waits for room. Urgent requests get it first. */
  async take(signal: AbortSignal, urgent: boolean): Promise<Slot> {
    if (this.#inFlight < this.cap) this.#inFlight++;
    else await this.#queue(urgent ? this.#urgent : this.#patient, signal);
    const hadCompany = this.#inFlight > 1;
    return {
      answered: () => {
        this.#refusalsInARow = 0;
        this.#raise();
        this.#release();
      },
      refused: (certain) => {
        const crowded = hadCompany || this.#inFlight > 1;
        // A single refusal among answers is a passing fault.
        const lower = crowded && (++this.#refusalsInARow > 1 || certain);
        if (lower) this.#lower();
        // One that was alone shows that the number of requests is not the trouble.
        if (!crowded) [this.#heldUntil, this.#holdMs, this.#onTrial] = [0, HOLD_MS.first, false];
        this.#release();
        return lower;
      },
      failed: () => this.#release(),
    };
  }

  async #queue(queue: Set<() => void>, signal: AbortSignal): Promise<void> {
    let admit!: () => void;
    const admitted = new Promise<void>((resolve) => queue.add((admit = resolve)));
    await unlessAborted(admitted, signal).catch((error: unknown) => {
      if (!queue.delete(admit)) this.#release();
      throw error;
    });
  }

  #lower(): void {
    if (this.#onTrial) this.#holdMs = Math.min(HOLD_MS.most, this.#holdMs * 2);
    this.#onTrial = false;
    this.#heldUntil = performance.now() + this.#holdMs;
    this.cap = Math.max(1, Math.min(this.cap, this.#inFlight - 1));
  }

  #raise(): void {
    if (this.cap === this.most || performance.now() < this.#heldUntil) return;
    this.#onTrial = ++this.cap < this.most;
  }

  #release(): void {
    this.#inFlight--;
    for (const queue of [this.#urgent, this.#patient]) {
      for (const admit of queue) {
        if (this.#inFlight >= this.cap) return;
        this.#inFlight++;
        queue.delete(admit);
        admit();
      }
    }
  }
}
