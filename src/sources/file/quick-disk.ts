// A read that misses the page cache has already set the disk going. A quick disk delivers sooner than the read could
// be handed to another thread and back, so the cache is asked again at the next turns of the event loop.

const PATIENCE_MS = 0.4;
/** Each wait in vain doubles the number of misses that go straight to the pool, so a slow disk costs next to nothing. */
const MOST_SKIPPED = 1023;

interface Waiting {
  until: number;
  retry(): boolean;
  settle(delivered: boolean): void;
}

export class QuickDisk {
  #waiting: Waiting[] = [];
  #backoff = 0;
  #skips = 0;

  /** Calls `retry` until that returns true, or it is time to give up. */
  delivers(retry: () => boolean): Promise<boolean> {
    if (this.#skips > 0) {
      this.#skips--;
      return Promise.resolve(false);
    }
    if (this.#waiting.length === 0) setImmediate(this.#turn);
    return new Promise((settle) =>
      this.#waiting.push({ until: performance.now() + PATIENCE_MS, retry, settle }),
    );
  }

  readonly #turn = (): void => {
    const now = performance.now();
    this.#waiting = this.#waiting.filter(({ until, retry, settle }) => {
      const delivered = retry();
      if (!delivered && now < until) return true;
      if (delivered) this.#backoff >>= 1;
      else this.#skips = this.#backoff = Math.min(MOST_SKIPPED, 2 * this.#backoff + 1);
      settle(delivered);
      return false;
    });
    if (this.#waiting.length > 0) setImmediate(this.#turn);
  };
}
