// Holding decoded bytes to the size and checksum that an archive records for them.
import { crc32 } from 'node:zlib';
import { damaged } from '../error.js';
import { invalidData } from './method.js';

export interface Expected {
  size?: number;
  crc32?: number;
}

export class Tally {
  size = 0;
  #crc = 0;

  constructor(private readonly expected: Expected) {}

  add(bytes: Buffer): void {
    const { size = Infinity, crc32: wanted } = this.expected;
    if ((this.size += bytes.length) > size) throw damaged(`it holds more than ${size} bytes`);
    if (wanted !== undefined) this.#crc = crc32(bytes, this.#crc);
  }

  end(): void {
    const { size = this.size, crc32: wanted = this.#crc } = this.expected;
    if (this.size !== size) throw damaged(`it holds ${this.size} bytes, not ${size}`);
    if (this.#crc !== wanted) throw invalidData();
  }
}
