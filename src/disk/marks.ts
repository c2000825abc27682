/** A bit for each block of a disk, kept in pages and only where any is set. The first bit of a byte is its lowest. */
export class Marks {
  readonly pages = new Map<number, Buffer>();
  readonly #granularity: number;

  constructor(
    granularityBits: number,
    private readonly pageSize: number,
  ) {
    this.#granularity = 2 ** granularityBits;
  }

  /** Sets the bits of a byte range of the disk. */
  mark(start: number, end: number): void {
    const perPage = this.pageSize * 8;
    const last = Math.ceil(end / this.#granularity);
    for (let bit = Math.floor(start / this.#granularity); start < end && bit < last;) {
      const index = Math.floor(bit / perPage);
      const bits = this.#page(index);
      let from = bit - index * perPage;
      const to = Math.min(perPage, last - index * perPage);
      for (; from < to && from & 7; from++) bits[from >>> 3]! |= 1 << (from & 7);
      if (to - from >= 8) bits.fill(0xff, from >>> 3, to >>> 3);
      for (from = Math.max(from, to & ~7); from < to; from++) bits[from >>> 3]! |= 1 << (from & 7);
      bit = index * perPage + to;
    }
  }

  /** Sets the bits that are set in `added`, which is a whole page. */
  addPage(index: number, added: Buffer): void {
    const bits = this.#page(index);
    for (let byte = 0; byte < bits.length; byte++) bits[byte]! |= added[byte]!;
  }

  /** Whether the byte at `start` is marked, and how far towards `end` the following ones are like it. */
  runAt(start: number, end: number): { marked: boolean; end: number } {
    const perPage = this.pageSize * 8;
    const last = Math.ceil(end / this.#granularity);
    let bit = Math.floor(start / this.#granularity);
    const isSet = (bits: Buffer, at: number): boolean => ((bits[at >>> 3]! >> (at & 7)) & 1) === 1;
    const first = this.pages.get(Math.floor(bit / perPage));
    const marked = first !== undefined && isSet(first, bit % perPage);
    const alike = marked ? 0xff : 0;
    while (bit < last) {
      const index = Math.floor(bit / perPage);
      const bits = this.pages.get(index);
      if (!bits && marked) break;
      const to = Math.min(perPage, last - index * perPage);
      let at = bits ? bit - index * perPage : to;
      while (at < to && isSet(bits!, at) === marked) at += bits![at >>> 3] === alike ? 8 - (at & 7) : 1;
      bit = index * perPage + at;
      if (at < to) break;
    }
    return { marked, end: Math.min(end, bit * this.#granularity) };
  }

  /** The marked parts of a byte range, in order. */
  *ranges(start: number, end: number): Iterable<[start: number, end: number]> {
    while (start < end) {
      const run = this.runAt(start, end);
      if (run.marked) yield [start, run.end];
      start = run.end;
    }
  }

  #page(index: number): Buffer {
    let bits = this.pages.get(index);
    if (!bits) this.pages.set(index, (bits = Buffer.alloc(this.pageSize)));
    return bits;
  }
}
