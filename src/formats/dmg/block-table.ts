// One block table, kept in its stored form, which is compact enough for a million chunks.
import { damaged, unsupported } from '../../base/error.js';
import { firstWhere } from '../../base/search.js';
import { toNumber } from '../../base/struct.js';
import { formatSize, SECTOR } from '../../base/units.js';
import { CHUNK, LIMITS, TABLE, TYPE } from './layout.js';
import type { Resource } from './resources.js';

/** In bytes: `offset` on the disk, and `at` in the data fork. */
export interface Chunk {
  type: number;
  offset: number;
  length: number;
  at: number;
  storedLength: number;
}

const KNOWN_TYPES = new Set(Object.values(TYPE));

export const holdsData = (type: number): boolean => type !== TYPE.zero && type !== TYPE.ignored;

export class BlockTable {
  readonly name?: string;
  readonly checksum: Buffer;
  readonly types = new Set<number>();
  /** What its chunks span on the disk. */
  readonly start: number;
  readonly end: number = 0;
  /** The longest chunk that holds data. */
  readonly largest: number = 0;
  readonly count: number = 0;
  readonly #firstSector: number;
  readonly #dataAt: number;
  readonly #entries: Buffer;

  /** Moves the entries that cover sectors to the front of `bytes`, over the comments among them. */
  constructor({ bytes, name }: Resource) {
    const header = TABLE.read(bytes);
    [this.name, this.checksum] = [name, header.checksum];
    [this.#firstSector, this.#dataAt] = [header.firstSector, header.dataAt];
    const entries = (this.#entries = bytes.subarray(TABLE.size));
    for (let index = 0; (index + 1) * CHUNK.size <= entries.length; index++) {
      const place = index * CHUNK.size;
      const type = entries.readUInt32BE(place);
      if (type === TYPE.comment || type === TYPE.end) continue;
      const { offset, length, storedLength } = this.chunk(index);
      if (length === 0) continue;
      if (!KNOWN_TYPES.has(type))
        throw unsupported(`this DMG has chunks of the unknown type 0x${type.toString(16)}`);
      if (offset < this.end) throw damaged('the chunks of a block table overlap, or are out of order');
      if (!Number.isSafeInteger(offset + length)) throw damaged('a chunk lies impossibly far into the disk');
      if (holdsData(type)) this.largest = Math.max(this.largest, length);
      if (holdsData(type) && type !== TYPE.raw && Math.max(length, storedLength) > LIMITS.chunk)
        throw unsupported(`it has a compressed chunk of more than ${formatSize(LIMITS.chunk)}`);
      entries.copyWithin(this.count++ * CHUNK.size, place, place + CHUNK.size);
      this.types.add(type);
      this.end = offset + length;
    }
    this.start = this.count > 0 ? this.chunk(0).offset : 0;
  }

  chunk(index: number): Chunk {
    const { type, sector, sectors, at, storedLength } = CHUNK.read(this.#entries, index * CHUNK.size);
    const stored = holdsData(type) && sectors > 0;
    return {
      type,
      offset: (this.#firstSector + sector) * SECTOR,
      length: sectors * SECTOR,
      at: stored ? this.#dataAt + toNumber(at, "a chunk's place") : 0,
      storedLength: stored ? toNumber(storedLength, "a chunk's length") : 0,
    };
  }

  /** The first chunk that ends after `offset`, which must lie before `end`. */
  chunkFrom(offset: number): Chunk {
    const sector = Math.floor(offset / SECTOR) - this.#firstSector;
    const field = (index: number, name: 'sector' | 'sectors'): number =>
      Number(this.#entries.readBigUInt64BE(index * CHUNK.size + CHUNK.offsetOf(name)));
    return this.chunk(
      firstWhere(this.count, (index) => field(index, 'sector') + field(index, 'sectors') > sector),
    );
  }
}
