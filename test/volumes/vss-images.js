// NTFS volumes with shadow copies, made by doing what Windows does on each write. The benchmark uses this too.
import { le, ntfsBootSector } from './bitlocker-images.js';

export const BLOCK = 16_384;
const SIGNATURE = Buffer.from('6b87083876c1484eb7ae04046e6cc752', 'hex');
const FILETIME_OF_1970 = 116_444_736_000_000_000n;

export class ShadowedVolume {
  stores = [];

  /** The blocks from `storeAt` on hold the stores. */
  constructor(content, storeAt) {
    this.bytes = Buffer.from(content);
    this.catalogAt = this.free = storeAt;
    this.free += BLOCK;
    ntfsBootSector(content.length).copy(this.bytes);
    const header = le(SIGNATURE, [4, 1], [4, 1], [8, 0x1e00], [8, 0x1e00], [8, 0], [8, storeAt], [8, 0]);
    Buffer.concat([header], 512).copy(this.bytes, 0x1e00);
  }

  #block = (number) => this.bytes.subarray(number * BLOCK, (number + 1) * BLOCK);

  #allocate(data) {
    data.copy(this.bytes.fill(0, this.free, this.free + BLOCK), this.free);
    return (this.free += BLOCK) - BLOCK;
  }

  /** `unused` lists the blocks that the file system has free. */
  snapshot(time, unused = []) {
    const shown = Buffer.from(this.bytes.subarray(0, this.catalogAt));
    const store = { time, unused, shown, descriptors: [], kept: new Set(), moved: new Set() };
    this.stores.push(store);
    return store;
  }

  #describe(block, to, at, flags, sectors = 0) {
    this.stores
      .at(-1)
      .descriptors.push(le([8, block * BLOCK], [8, to * BLOCK], [8, at], [4, flags], [4, sectors]));
  }

  write(block, data) {
    const { kept, moved } = this.stores.at(-1);
    if (!kept.has(block) || moved.delete(block))
      this.#describe(block, 0, this.#allocate(this.#block(block)), 0);
    kept.add(block);
    data.copy(this.#block(block));
  }

  /** As a defragmenter does, if neither block has changed since the copy. The old place then gets `data`. */
  move(block, to, data) {
    const { kept, moved } = this.stores.at(-1);
    if (block === to || kept.has(block) || kept.has(to)) return;
    this.write(to, this.#block(block));
    this.#describe(block, to, 0, 1);
    kept.add(block);
    moved.add(to);
    data.copy(this.#block(block));
  }

  /** Writes to the newest copy itself: `sectors` has a bit for each 512 bytes of `data` that count. */
  patch(block, sectors, data) {
    this.#describe(block, 0, this.#allocate(data), 2, sectors);
    for (let at = 0; at < BLOCK; at += 512)
      if ((sectors >>> (at / 512)) & 1) data.copy(this.stores.at(-1).shown, block * BLOCK + at, at, at + 512);
  }

  #header = (type, at, next, length = 0) =>
    Buffer.concat([le(SIGNATURE, [4, 1], [4, type], [8, 0], [8, at], [8, next], [8, length])], 128);

  #chain(type, content, length = 0) {
    const first = this.free;
    for (let at = 0; at === 0 || at < content.length; at += BLOCK - 128) {
      const next = at + BLOCK - 128 < content.length ? this.free + BLOCK : 0;
      this.#allocate(le(this.#header(type, this.free, next, length), content.subarray(at, at + BLOCK - 128)));
    }
    return first;
  }

  /** Writes the stores and the catalog, and gives the volume. */
  finish() {
    const records = this.stores.flatMap((store, index) => {
      const id = Buffer.alloc(16, index + 1);
      const machine = le([2, 12], Buffer.from('LAPTOP', 'utf16le'));
      const identity = le(id, id, id, [4, 9], [4, 0], [4, 0x420009], [4, 0], machine, machine);
      const bitmap = Buffer.alloc(Math.ceil(this.bytes.length / BLOCK / 8));
      for (const block of store.unused) bitmap[block >> 3] |= 1 << (block & 7);
      store.listAt = this.#chain(3, Buffer.concat(store.descriptors));
      const places = [
        this.#chain(4, identity, identity.length),
        this.#chain(5, le()),
        this.#chain(6, bitmap),
      ];
      const created = BigInt(Date.parse(store.time)) * 10_000n + FILETIME_OF_1970;
      return [
        le([8, 2], [8, this.bytes.length], id, [8, index + 1], [8, 0x40], [8, created]),
        le([8, 3], [8, store.listAt], id, ...places.map((at) => [8, at])),
      ].map((record) => Buffer.concat([record], 128));
    });
    Buffer.concat([this.#header(2, this.catalogAt, 0), ...records], BLOCK).copy(this.bytes, this.catalogAt);
    return this.bytes;
  }
}
