// A whole L2 table at a glance, for work on millions of entries. Only the unusual ones need `readEntry`.
import type { Geometry } from './header.js';
import { HIGH, LIMITS, LOW, POINTER_SIZE } from '../layout.js';

/** A sound entry with no place in the file. */
export const NOWHERE = 0;
/** Compressed, in a data file, or damaged in any way. */
export const UNUSUAL = -1;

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
    const { clusterSize, entrySize, subclusters, zeroFlag, external } = this.geometry;
    const { clusters } = this;
    const words = this.#words;
    const apart = external ? 1 : 0;
    const bits = 31 - Math.clz32(clusterSize);
    const lowFlaws = (clusterSize - 1) & ~(zeroFlag && subclusters === 1 ? LOW.zero : 0);
    // Any bit but the flag and those of a cluster that can be counted.
    const highFlaws = ~(HIGH.copied | ((LIMITS.countedClusters >>> (32 - bits)) - 1));
    for (let slot = 0, at = 0; slot < clusters.length; slot++, at += entrySize) {
      const high = words.getInt32(at);
      const low = words.getInt32(at + 4);
      const cluster = (high << (32 - bits)) | (low >>> bits);
      let flaws = (high & highFlaws) | (low & lowFlaws) | (cluster === 0 ? high : apart);
      if (subclusters > 1)
        flaws |=
          words.getInt32(at + POINTER_SIZE + 4) & (cluster === 0 ? -1 : words.getInt32(at + POINTER_SIZE));
      clusters[slot] = flaws === 0 ? cluster : UNUSUAL;
    }
    return clusters;
  }

  isCopied(slot: number): boolean {
    return this.bytes[slot * this.geometry.entrySize]! >= 0x80;
  }

  flipCopied(slot: number): void {
    this.bytes[slot * this.geometry.entrySize]! ^= 0x80;
  }
}
