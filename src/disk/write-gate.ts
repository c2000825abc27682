export interface RunningWrite {
  start: number;
  end: number;
  /** Resolves when the write has ended, even if it failed. */
  ended: Promise<void>;
}

/** Every write to a disk passes through its gate, which knows the running ones and can hold new ones back. */
export class WriteGate {
  readonly running = new Set<RunningWrite>();
  #holds = 0;
  #waiting: (() => void)[] = [];

  pass(start: number, end: number, write: () => Promise<void>): Promise<void> {
    if (this.#holds === 0) return this.#begin(start, end, write);
    return new Promise((resolve) => this.#waiting.push(() => resolve(this.#begin(start, end, write))));
  }

  /**
   * No write begins until the returned function is called. That begins the waiting ones at once,
   * so they get through even if the gate is held again straight away.
   */
  hold(): () => void {
    let held = true;
    this.#holds++;
    return () => {
      if (!held) return;
      held = false;
      if (--this.#holds === 0) for (const begin of this.#waiting.splice(0)) begin();
    };
  }

  /** Resolves once the writes that are running now have ended. */
  async drained(): Promise<void> {
    await Promise.all([...this.running].map(({ ended }) => ended));
  }

  #begin(start: number, end: number, write: () => Promise<void>): Promise<void> {
    const result = write();
    const leave = (): void => void this.running.delete(entry);
    const entry = { start, end, ended: result.then(leave, leave) };
    this.running.add(entry);
    return result;
  }
}
