// As `Tally`, for a stream of known size whose stretches are decoded side by side.
import { crc32 } from '../crc32.js';
import { firstWhere } from '../../base/search.js';
import type { Expected } from './expected.js';
import { invalidData } from './method.js';

/** CRC-32 keeps the lowest power in the highest bit. */
const [POLYNOMIAL, ONE] = [0xedb88320, 0x80000000];

function multiply(a: number, b: number): number {
  let product = 0;
  for (; a !== 0; a <<= 1, b = (b >>> 1) ^ (b & 1 ? POLYNOMIAL : 0)) if (a & ONE) product ^= b;
  return product;
}

/** The CRC of two stretches in a row, from theirs and the length of the second. */
function joinCrcs(first: number, second: number, length: number): number {
  for (let power = ONE >>> 8; length > 0; length = Math.floor(length / 2), power = multiply(power, power))
    if (length % 2) first = multiply(first, power);
  return (first ^ second) >>> 0;
}

export class ScatteredTally {
  /** By where they end. None reaches across the end of a part. */
  readonly #stretches = new Map<number, { length: number; crc: number }>();
  readonly #partEnds: number[];
  readonly #isPartEnd: Set<number>;

  constructor(private readonly expected: Expected) {
    let end = 0;
    this.#partEnds = (expected.parts ?? []).map(({ size }) => (end += size));
    this.#isPartEnd = new Set(this.#partEnds);
  }

  add(bytes: Buffer, offset: number): void {
    const ends = this.#partEnds;
    while (bytes.length > 0) {
      const end = ends[firstWhere(ends.length, (index) => ends[index]! > offset)] ?? Infinity;
      const piece = bytes.subarray(0, end - offset);
      const before = this.#isPartEnd.has(offset) ? undefined : this.#stretches.get(offset);
      if (before) this.#stretches.delete(offset);
      [bytes, offset] = [bytes.subarray(piece.length), offset + piece.length];
      this.#stretches.set(offset, {
        length: (before?.length ?? 0) + piece.length,
        crc: crc32(piece, before?.crc),
      });
    }
  }

  end(): void {
    const { parts = [], size, crc32: ofWhole } = this.expected;
    const check = (start: number, end: number, wanted?: number): void => {
      let crc = 0;
      for (let at = end, stretch; at > start; at -= stretch.length) {
        if (!(stretch = this.#stretches.get(at))) throw invalidData();
        crc = joinCrcs(stretch.crc, crc, end - at);
      }
      if (crc !== (wanted ?? crc)) throw invalidData();
    };
    check(0, size!, ofWhole);
    for (const [index, end] of this.#partEnds.entries())
      check(end - parts[index]!.size, end, parts[index]!.crc32);
  }
}
