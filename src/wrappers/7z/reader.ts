// The values that a 7z header is made of.
import { damaged } from '../../base/error.js';
import { MAX_MEMBERS, tooLarge } from '../archive.js';

export const damagedHeader = (): Error => damaged('the 7z header is damaged');

export class Reader {
  at = 0;

  constructor(readonly all: Buffer) {}

  bytes(length: number): Buffer {
    if (this.at + length > this.all.length) throw damagedHeader();
    return this.all.subarray(this.at, (this.at += length));
  }

  byte(): number {
    return this.all[this.at++] ?? this.bytes(1)[0]!;
  }

  u32(): number {
    return this.bytes(4).readUInt32LE();
  }

  /** The leading ones of the first byte count the bytes that follow, lowest first. Its other bits are the highest. */
  number(): number {
    const first = this.byte();
    const extra = Math.clz32(~(first << 24));
    let value = 0;
    for (let index = 0; index < extra; index++) value += this.byte() * 256 ** index;
    value += (first & (0x7f >> extra)) * 256 ** extra;
    if (!Number.isSafeInteger(value)) throw damagedHeader();
    return value;
  }

  /** A number of files, or of things of which there are about as many. */
  count(): number {
    const count = this.number();
    if (count > MAX_MEMBERS) throw tooLarge(`${MAX_MEMBERS} entries`);
    return count;
  }

  list<T>(count: number, read: (index: number) => T): T[] {
    return Array.from({ length: count }, (_, index) => read(index));
  }

  /** Passes the id, if it comes next. */
  has(id: number): boolean {
    if (this.all[this.at] !== id) return false;
    this.at++;
    return true;
  }

  expect(id: number): void {
    if (!this.has(id)) throw damagedHeader();
  }

  bits(count: number): boolean[] {
    const bytes = this.bytes(Math.ceil(count / 8));
    return this.list(count, (index) => (bytes[index >> 3]! & (0x80 >> (index & 7))) !== 0);
  }

  /** Which of `count` things have a value: all, or those that bits mark. */
  defined(count: number): boolean[] {
    return this.byte() ? this.list(count, () => true) : this.bits(count);
  }

  crcs(count: number): (number | undefined)[] {
    return this.defined(count).map((defined) => (defined ? this.u32() : undefined));
  }
}
