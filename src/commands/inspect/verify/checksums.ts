// Computes the checksums that the layers of a chain offer, with one pass over each source.
import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { Disk } from '../../../disk/disk.js';
import type { Range } from '../../../disk/salvage.js';
import { MiB } from '../../../base/units.js';
import { crcInHex, type RangeChecksum, type StoredChecksum } from '../../../disk/checksums.js';
import { describe } from '../../../sources/location.js';
import { chainOf, type OpenLayer } from '../../../open/chain.js';

export interface CheckedChecksum {
  /** The image that stores it: the one that was named, or one of its parents. */
  image: string;
  /** What it covers. */
  name: string;
  algorithm: string;
  stored: string;
  computed: string;
  matches: boolean;
}

const PIECE = 2 * MiB;

interface Hash {
  update(bytes: Buffer): unknown;
  digest(encoding: 'hex'): string;
}

function startHash(algorithm: string): Hash {
  if (algorithm !== 'crc32') return createHash(algorithm);
  let crc = 0;
  return { update: (bytes) => (crc = crc32(bytes, crc)), digest: () => crcInHex(crc) };
}

/** Picks one checksum's ranges out of the pieces of its source, which come in order. */
class RangeHash {
  readonly hash: Hash;
  readonly #ranges: Iterator<Range, undefined>;
  #range: Range | undefined;

  constructor(checksum: RangeChecksum, source: Disk) {
    this.hash = startHash(checksum.algorithm);
    this.#ranges = (checksum.ranges?.() ?? [{ offset: 0, length: source.size }])[Symbol.iterator]();
    this.#range = this.#ranges.next().value;
  }

  needsBytesBefore(end: number): boolean {
    return this.#range !== undefined && this.#range.offset < end;
  }

  take(piece: Buffer, at: number): void {
    while (this.needsBytesBefore(at + piece.length)) {
      const { offset, length } = this.#range!;
      const end = offset + length - at;
      this.hash.update(piece.subarray(Math.max(0, offset - at), Math.max(0, end)));
      if (end > piece.length) return;
      this.#range = this.#ranges.next().value;
    }
  }
}

interface Offer {
  layer: OpenLayer;
  checksum: StoredChecksum;
}

/** A parent in an archive has the same wrappers as its child, and so offers their checksums again. */
async function offersOf(top: OpenLayer): Promise<Offer[]> {
  const offers: Offer[] = [];
  const above = new Set<string>();
  for (const layer of chainOf(top)) {
    const keyOf = ({ name, algorithm, stored }: StoredChecksum): string =>
      JSON.stringify([describe(layer.location), name, algorithm, stored]);
    const fresh = ((await layer.checksums?.()) ?? []).filter((checksum) => !above.has(keyOf(checksum)));
    for (const checksum of fresh) {
      above.add(keyOf(checksum));
      offers.push({ layer, checksum });
    }
  }
  return offers;
}

export class ChecksumCheck {
  /** How many bytes `finish` goes through. */
  readonly extraLength: number = 0;
  readonly #hashes = new Map<Offer, RangeHash>();
  readonly #bySource = new Map<Disk, RangeHash[]>();

  static async of(top: OpenLayer): Promise<ChecksumCheck> {
    return new ChecksumCheck(top.disk, await offersOf(top));
  }

  private constructor(
    private readonly disk: Disk,
    private readonly offers: Offer[],
  ) {
    this.#bySource.set(disk, []);
    for (const offer of offers) {
      const { layer, checksum } = offer;
      if ('compute' in checksum) {
        this.extraLength += checksum.length;
        continue;
      }
      const source = checksum.source ?? layer.disk;
      if (!this.#bySource.has(source)) {
        this.#bySource.set(source, []);
        this.extraLength += source.size;
      }
      const hash = new RangeHash(checksum, source);
      this.#hashes.set(offer, hash);
      this.#bySource.get(source)!.push(hash);
    }
  }

  /** To be given each piece of the top layer's disk, in order. */
  take(piece: Buffer, offset: number): void {
    for (const hash of this.#bySource.get(this.disk)!) hash.take(piece, offset);
  }

  /** Reads whatever else the checksums cover. */
  async finish(advance: (bytes: number) => Promise<void>): Promise<CheckedChecksum[]> {
    const buffer = Buffer.allocUnsafeSlow(PIECE);
    for (const [source, hashes] of this.#bySource) {
      if (source === this.disk) continue;
      for (let offset = 0; offset < source.size; offset += PIECE) {
        const piece = buffer.subarray(0, Math.min(PIECE, source.size - offset));
        if (hashes.some((hash) => hash.needsBytesBefore(offset + piece.length))) {
          await source.read(piece, offset);
          for (const hash of hashes) hash.take(piece, offset);
        }
        await advance(piece.length);
      }
    }
    const checked: CheckedChecksum[] = [];
    for (const offer of this.offers) {
      const { layer, checksum } = offer;
      const { name, algorithm, stored } = checksum;
      const computed =
        'compute' in checksum ? await checksum.compute(advance) : this.#hashes.get(offer)!.hash.digest('hex');
      checked.push({ image: layer.label, name, algorithm, stored, computed, matches: computed === stored });
    }
    return checked;
  }
}
