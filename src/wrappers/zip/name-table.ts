// A map from names to numbers that lives in a few buffers. A Map of half a million names would take 100 MiB.
import { randomInt } from 'node:crypto';

const FNV_PRIME = 0x01000193;

export class NameTable {
  /** The names in UTF-8, one after another. Only what is written takes memory. */
  readonly #text: Buffer;
  /** Name number N lies between the bounds N and N + 1. */
  readonly #bounds: Uint32Array;
  readonly #values: Uint32Array;
  /** A hash table of the names' numbers, plus 1. */
  readonly #slots: Uint32Array;
  /** So that no archive can be made whose names all collide. */
  readonly #seed = randomInt(2 ** 32);
  #count = 0;

  /** For up to `most` names, of `mostBytes` together. */
  constructor(most: number, mostBytes: number) {
    this.#text = Buffer.allocUnsafeSlow(mostBytes);
    [this.#bounds, this.#values] = [new Uint32Array(most + 1), new Uint32Array(most)];
    this.#slots = new Uint32Array(2 * most + 1);
  }

  get(name: string): number | undefined {
    return this.#values[this.#slots[this.#slotOf(name)]! - 1];
  }

  set(name: string, value: number): void {
    const slot = this.#slotOf(name);
    if (this.#slots[slot] === 0) {
      const start = this.#bounds[this.#count]!;
      this.#bounds[++this.#count] = start + this.#text.write(name, start);
      this.#slots[slot] = this.#count;
    }
    this.#values[this.#slots[slot]! - 1] = value;
  }

  /** In the order in which they were first set. */
  *keys(): Iterable<string> {
    for (let number = 0; number < this.#count; number++) yield this.#nameOf(number);
  }

  #nameOf(number: number): string {
    return this.#text.toString('utf8', this.#bounds[number], this.#bounds[number + 1]);
  }

  /** The slot that has `name`, or the empty one where it belongs. */
  #slotOf(name: string): number {
    let hash = this.#seed;
    for (let at = 0; at < name.length; at++)
      hash = Math.imul(hash ^ name.charCodeAt(at) ^ (hash >>> 15), FNV_PRIME);
    const slots = this.#slots;
    let slot = (hash >>> 0) % slots.length;
    while (slots[slot] !== 0 && this.#nameOf(slots[slot]! - 1) !== name) slot = (slot + 1) % slots.length;
    return slot;
  }
}
