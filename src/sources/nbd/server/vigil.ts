// A client that makes requests one by one sends the next sooner than we could sleep and wake. So the event loop
// keeps turning for a moment. Each wait in vain doubles the chances passed up, so a busy or idle machine pays little.

const WAIT_MS = 0.06;
const MOST_SKIPS = 255;

export class Vigil {
  /** 0 unless a request is being waited for. */
  #until = 0;
  #isTurning = false;
  #backoff = 0;
  #skips = 0;

  /** For when the last request has been answered. */
  begin(): void {
    if (this.#skips > 0) return void this.#skips--;
    this.#until = performance.now() + WAIT_MS;
    if (!this.#isTurning) setImmediate(this.#turn);
    this.#isTurning = true;
  }

  /** For when a request has come. */
  end(): void {
    if (this.#until > 0) this.#backoff >>= 1;
    this.#until = 0;
  }

  readonly #turn = (): void => {
    if (this.#until > 0 && performance.now() < this.#until) return void setImmediate(this.#turn);
    if (this.#until > 0) this.#skips = this.#backoff = Math.min(MOST_SKIPS, 2 * this.#backoff + 1);
    this.#until = 0;
    this.#isTurning = false;
  };
}
