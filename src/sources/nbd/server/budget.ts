// The memory that the requests of all connections may take together. Those who have to wait get it in turn.
import { MAX_PAYLOAD } from './export.js';

type Asker = () => void;

export class Budget {
  readonly #waiting = new Set<Asker>();
  /** The one who is being called, and so may go before those who wait. */
  #called?: Asker;

  constructor(private free: number) {}

  get isShort(): boolean {
    return this.#waiting.size > 0;
  }

  /** If this fails, `asker` is called once it is worth asking again. */
  take(bytes: number, asker: Asker): boolean {
    if (bytes > this.free || (this.isShort && asker !== this.#called)) {
      this.#waiting.add(asker);
      return false;
    }
    this.#called = undefined;
    this.free -= bytes;
    return true;
  }

  /** Takes the bytes out of turn, even if that overdraws the budget. */
  seize(bytes: number): void {
    this.free -= bytes;
  }

  give(bytes: number): void {
    this.free += bytes;
    if (this.isShort) queueMicrotask(this.#callWaiting);
  }

  /** Only while the largest request would fit, so that small ones cannot starve it. */
  readonly #callWaiting = (): void => {
    for (const asker of this.#waiting) {
      if (this.free < MAX_PAYLOAD) break;
      this.#waiting.delete(asker);
      this.#called = asker;
      asker();
    }
    this.#called = undefined;
  };
}
