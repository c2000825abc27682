// A whole L2 table at a glance, for work on millions of entries. Only the unusual ones need `readEntry`.
import { KiB } from '../../../base/units.js';
import { isZero } from '../../../disk/buffers.js';
import type { Geometry } from './header.js';
import { HIGH, LIMITS, LOW, POINTER_SIZE } from '../layout.js';

/** A sound entry with no place in the file. */
export const NOWHERE = 0;
/** Compressed, in a data file, or damaged in any way. */
export const UNUSUAL = -1;

/** Most of an overlay's tables are mostly empty, and so much is passed over at once. */
const STRETCH = 4 * KiB;

export class TableScan {
  readonly bytes: Buffer;
  /** For each entry as of the last `decode`: the one cluster of the file that it refers to, `NOWHERE` or `UNUSUAL`. */
  readonly clusters: Int32Array;
  readonly #words: DataView;

  constructor(private readonly geometry: Geometry) {
    this.bytes = Buffer.alloc(geometry.clusterSize);
    this.clusters = new Int32Array(geometry.perTable);
    this.#words = new DataView(this.bytes.buffer, this.bytes.byteOffset, this.bytes.length);
  }

  decode(): Int32Array {
    const { bytes, clusters } = this;
    const { entrySize } = this.geometry;
    for (let at = 0; at < bytes.length; at += STRETCH) {
      const end = Math.min(bytes.length, at + STRETCH);
      if (isZero(bytes, at, end)) clusters.fill(NOWHERE, at / entrySize, end / entrySize);
      else this.#decodeSlots(at / entrySize, end / entrySize);
    }
    return clusters;
  }

  isCopied(slot: number): boolean {
    return this.bytes[slot * this.geometry.entrySize]! >= 0x80;
  }

  flipCopied(slot: number): void {
    this.bytes[slot * this.geometry.entrySize]! ^= 0x80;
  }

  #decodeSlots(first: number, end: number): void {
    const { clusterSize, entrySize, subclusters, zeroFlag, external } = this.geometry;
    const { clusters } = this;
    const words = this.#words;
    const apart = external ? 1 : 0;
    const bits = 31 - Math.clz32(clusterSize);
    const lowFlaws = (clusterSize - 1) & ~(zeroFlag && subclusters === 1 ? LOW.zero : 0);
    // Any bit but the flag and those of a cluster that can be counted.
    const highFlaws = ~(HIGH.copied | ((LIMITS.countedClusters >>> (32 - bits)) - 1));
    for (let slot = first | 0, at = slot * entrySize; slot < end; slot++, at += entrySize) {
      const high = words.getInt32(at);
      const low = words.getInt32(at + 4);
      const cluster = (high << (32 - bits)) | (low >>> bits);
      let flaws = (high & highFlaws) | (low & lowFlaws) | (cluster === 0 ? high : apart);
      if (subclusters > 1)
        flaws |=
          words.getInt32(at + POINTER_SIZE + 4) & (cluster === 0 ? -1 : words.getInt32(at + POINTER_SIZE));
      clusters[slot] = flaws === 0 ? cluster : UNUSUAL;
    }
  }
}
