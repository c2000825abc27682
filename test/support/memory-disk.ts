import { allData } from '../../src/disk/disk.js';

/** The plain byte-array model, as a ResizableDisk. */
export class MemoryDisk {
  flushes = 0;
  extents = allData;

  constructor(public bytes = Buffer.alloc(0)) {}

  get size() {
    return this.bytes.length;
  }

  async read(into, offset) {
    if (offset + into.length > this.size) throw new RangeError(`read past the end, at ${offset}`);
    this.bytes.copy(into, 0, offset);
  }

  async write(data, offset) {
    if (offset + data.length > this.size) throw new RangeError(`write past the end, at ${offset}`);
    data.copy(this.bytes, offset);
  }

  async zero(offset, length) {
    this.bytes.fill(0, offset, offset + length);
  }

  async resize(size) {
    this.bytes = Buffer.concat([this.bytes], size);
  }

  async flush() {
    this.flushes++;
  }

  async close() {}
}
