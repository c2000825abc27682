// Two places in one file's profile: how far it has been fetched, and how far the reader has come.
// A place is a distance, which counts the bytes of the profile's ranges in their order.
import { alignUp, MiB } from '../../../base/units.js';
import { BLOCK } from '../store/layout.js';

/** A reader that misses this many times in a row, in ranges yet to come, has skipped ahead. */
const MISSES_TO_SKIP = 3;
const SEARCHED_RANGES = 8192;
/** A profile leaves out a block that was read shortly before, so a read is looked for this far back too. */
const LOOK_BACK = 8 * MiB;
/** One read out of its turn must not push out all that lies before it. It moves the reader by this many of its lengths at most. */
const LONGEST_STRIDE = 4;

export class Walk {
  /** Start, end, start, end... */
  readonly #ranges: number[] = [];
  /** Where each range starts, and last the whole length. */
  readonly #distances = [0];
  readonly #count: number;
  #fetched = 0;
  #reached = 0;
  /** The ranges in which those two lie. */
  #fetching = 0;
  #reading = 0;
  #misses = 0;

  /** Leaves out what lies past the file's `size`, and what could not be counted exactly. */
  constructor(ranges: number[], size: number) {
    for (let at = 0; at < ranges.length; at += 2) {
      const [start, end] = [ranges[at]!, Math.min(size, ranges[at + 1]!)];
      const distance = this.#distances.at(-1)! + (end - start);
      if (start >= end || !Number.isSafeInteger(distance + size)) continue;
      this.#ranges.push(start, end);
      this.#distances.push(distance);
    }
    this.#count = this.#ranges.length / 2;
  }

  /** How far fetching is ahead of the reader. */
  get lead(): number {
    return this.#fetched - this.#reached;
  }

  /** The rest of the range that is being fetched. Nothing at the end of the profile. */
  upcoming(): [start: number, end: number] | undefined {
    const index = (this.#fetching = this.#rangeAt(this.#fetched, this.#fetching));
    if (index === this.#count) return undefined;
    return [this.#ranges[2 * index]! + this.#fetched - this.#distances[index]!, this.#ranges[2 * index + 1]!];
  }

  /** So much of `upcoming` has been dealt with. */
  advance(bytes: number): void {
    this.#fetched += bytes;
  }

  /** Follows the reader, and tells whether the profile foresaw this read. */
  note(offset: number, length: number): boolean {
    // Its first bytes may lie in a block that was read before, and its last are then the better guide.
    const place = this.#distanceOf(offset + length - 1);
    if (place === undefined) return false;
    if (place < this.#fetched) {
      this.#misses = 0;
      const stride = LONGEST_STRIDE * alignUp(length, BLOCK);
      this.#reached = Math.max(this.#reached, Math.min(place, this.#reached + stride));
    } else if (++this.#misses === MISSES_TO_SKIP) {
      this.#misses = 0;
      this.#fetched = this.#reached = place + 1;
    } else return false;
    this.#reading = this.#rangeAt(this.#reached, this.#reading);
    return true;
  }

  #rangeAt(distance: number, from: number): number {
    while (from < this.#count && this.#distances[from + 1]! <= distance) from++;
    return from;
  }

  /** Where the profile has this byte, as near to the reader as can be. */
  #distanceOf(offset: number): number | undefined {
    const ranges = this.#ranges;
    const last = Math.min(this.#count, this.#reading + SEARCHED_RANGES);
    const holds = (index: number): boolean => offset >= ranges[2 * index]! && offset < ranges[2 * index + 1]!;
    const placeIn = (index: number): number => this.#distances[index]! + offset - ranges[2 * index]!;
    for (let ahead = this.#reading, behind = ahead - 1; ; ahead++, behind--) {
      const looksBack = behind >= 0 && this.#distances[behind + 1]! > this.#reached - LOOK_BACK;
      if (ahead >= last && !looksBack) return undefined;
      if (ahead < last && holds(ahead)) return placeIn(ahead);
      if (looksBack && holds(behind)) return placeIn(behind);
    }
  }
}
