/**
 * Shares one sync among all who wait for it. A failed sync fails every later one too: the kernel
 * may have dropped the pages that it could not write, and would report success the next time.
 */
export class Barrier {
  #changes = 1;
  #durable = 0;
  #running?: Promise<void>;

  constructor(private readonly sync: () => Promise<void>) {}

  /** Notes a change that the next sync has to cover. */
  touch(): void {
    this.#changes++;
  }

  /** Resolves once every change noted so far is durable. */
  async wait(): Promise<void> {
    for (const wanted = this.#changes; this.#durable < wanted;) await (this.#running ??= this.#run());
  }

  async #run(): Promise<void> {
    // Requests that arrived together get to write before the sync starts, and so share it.
    await new Promise(setImmediate);
    const covered = this.#changes;
    await this.sync();
    this.#durable = covered;
    this.#running = undefined;
  }
}
