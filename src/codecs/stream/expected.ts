// Holding decoded bytes to the size and checksums that an archive records for them.
import { crc32 } from '../crc32.js';
import { damaged } from '../../base/error.js';
import { invalidData } from './method.js';

export interface Expected {
  size?: number;
  crc32?: number;
  /** The files that follow each other in a solid stream. */
  parts?: { size: number; crc32?: number }[];
}

export class Tally {
  size = 0;
  #crc = 0;
  #part = { number: 0, taken: 0, crc: 0 };

  constructor(private readonly expected: Expected) {}

  add(bytes: Buffer): void {
    const { size = Infinity, crc32: wanted } = this.expected;
    if ((this.size += bytes.length) > size) throw damaged(`it holds more than ${size} bytes`);
    if (wanted !== undefined) this.#crc = crc32(bytes, this.#crc);
    this.#addToParts(bytes);
  }

  end(): void {
    const { size = this.size, crc32: wanted = this.#crc } = this.expected;
    if (this.size !== size) throw damaged(`it holds ${this.size} bytes, not ${size}`);
    if (this.#crc !== wanted) throw invalidData();
  }

  #addToParts(bytes: Buffer): void {
    for (let part; bytes.length > 0 && (part = this.expected.parts?.[this.#part.number]);) {
      const current = this.#part;
      const piece = bytes.subarray(0, part.size - current.taken);
      bytes = bytes.subarray(piece.length);
      current.crc = crc32(piece, current.crc);
      if ((current.taken += piece.length) < part.size) return;
      if (current.crc !== (part.crc32 ?? current.crc)) throw invalidData();
      this.#part = { number: current.number + 1, taken: 0, crc: 0 };
    }
  }
}
