// Many small records, written to a file end to end in large pieces.
import { MiB } from '../base/units.js';
import type { WritableDisk } from '../disk/disk.js';

export class Appender {
  readonly #buffer = Buffer.allocUnsafe(MiB);
  #held = 0;
  #written = 0;

  constructor(private file: WritableDisk) {}

  /** Where the next byte goes. */
  get position(): number {
    return this.#written + this.#held;
  }

  async append(...parts: Buffer[]): Promise<void> {
    for (const part of parts) {
      for (let done = 0; done < part.length;) {
        const copied = part.copy(this.#buffer, this.#held, done);
        done += copied;
        this.#held += copied;
        if (this.#held === this.#buffer.length) await this.drain();
      }
    }
  }

  /** Fills in bytes that were appended before their value was known. */
  async patch(bytes: Buffer, at: number): Promise<void> {
    await this.drain();
    await this.file.write(bytes, at);
  }

  async drain(): Promise<void> {
    await this.file.write(this.#buffer.subarray(0, this.#held), this.#written);
    this.#written += this.#held;
    this.#held = 0;
  }

  /** Goes on at the start of another file. */
  async moveTo(file: WritableDisk): Promise<void> {
    await this.drain();
    this.file = file;
    this.#written = 0;
  }
}
