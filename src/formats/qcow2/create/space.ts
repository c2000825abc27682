// The clusters of a new file, handed out from front to back. A refcount block is written once the
// file has grown past all that it counts, so memory does not grow with the file.
import type { WritableDisk } from '../../../disk/disk.js';
import { VdmountError } from '../../../base/error.js';
import { alignUp, SECTOR } from '../../../base/units.js';
import { clustersIn, encodePointer } from '../metadata/entry.js';
import { geometryOf, type Fields, type Geometry, type Header } from '../metadata/header.js';
import { LIMITS, POINTER_SIZE } from '../layout.js';
import { countedClusters } from './measure.js';
import { getCount, setCount, sizeRefTable } from '../metadata/refcount-layout.js';

/** Enough for the whole disk, so that the table never has to move. */
function tableClustersFor(header: Header, geometry: Geometry): number {
  const end = countedClusters(header);
  try {
    return sizeRefTable({ kept: [], start: end, end }, geometry).tableClusters;
  } catch {
    // The disk would not fit whole, but what it holds may.
    return LIMITS.refTableBytes / geometry.clusterSize;
  }
}

export class Space {
  readonly refTable: Pick<Fields, 'refTableOffset' | 'refTableClusters'>;
  readonly #geometry: Geometry;
  /** The first free cluster. */
  #end = 0;
  /** Where the last compressed cluster ends, while more may follow it. */
  #tail = 0;
  /** The counts that may still change, by slot of the table. */
  readonly #open = new Map<number, Buffer>();
  /** Where the blocks of those slots go. */
  readonly #hosts = new Map<number, number>();
  #slots = 0;

  /** Takes the header's cluster and the refcount table's. */
  constructor(
    private readonly file: WritableDisk,
    header: Header,
  ) {
    this.#geometry = geometryOf(header);
    const refTableClusters = tableClustersFor(header, this.#geometry);
    this.take(1);
    this.refTable = { refTableOffset: this.take(refTableClusters), refTableClusters };
  }

  /** The length that the file needs. */
  get length(): number {
    return this.#endsPacked() ? alignUp(this.#tail, SECTOR) : this.#end * this.#geometry.clusterSize;
  }

  /** The offset of `count` clusters in a row. */
  take(count: number): number {
    const first = this.#end;
    for (; this.#end < first + count; this.#end++) this.#count(this.#end);
    return first * this.#geometry.clusterSize;
  }

  /** The offset for a compressed cluster: right after the last one, if it can go there. */
  takePacked(length: number): number {
    const { clusterSize, refcountBits, perRefBlock } = this.#geometry;
    const room = alignUp(this.#tail, clusterSize) - this.#tail;
    const last = Math.floor(this.#tail / clusterSize);
    const block = room > 0 ? this.#open.get(Math.floor(last / perRefBlock)) : undefined;
    const shareable = block && getCount(block, last % perRefBlock, refcountBits) + 1 < 2 ** refcountBits;
    const at = shareable && (length <= room || this.#endsPacked()) ? this.#tail : this.#end * clusterSize;
    for (const cluster of clustersIn(at, length, clusterSize)) this.#count(cluster);
    this.#tail = at + length;
    this.#end = Math.max(this.#end, Math.ceil(this.#tail / clusterSize));
    return at;
  }

  /** Places the refcount blocks that have become necessary, and writes the complete ones, or `all`. */
  async settle(all = false): Promise<void> {
    const { clusterSize, perRefBlock } = this.#geometry;
    const { refTableOffset, refTableClusters } = this.refTable;
    while (this.#slots * perRefBlock < this.#end) this.#hosts.set(this.#slots++, this.take(1));
    if (this.#slots * POINTER_SIZE > refTableClusters * clusterSize) {
      throw new VdmountError('EFBIG', 'the disk needs a larger cluster_size, or fewer refcount_bits');
    }
    for (const [slot, host] of this.#hosts) {
      if (!all && (slot + 1) * perRefBlock >= this.#end) break;
      await this.file.write(this.#open.get(slot)!, host);
      await this.file.write(encodePointer(host), refTableOffset + slot * POINTER_SIZE);
      this.#open.delete(slot);
      this.#hosts.delete(slot);
    }
  }

  #endsPacked(): boolean {
    return Math.ceil(this.#tail / this.#geometry.clusterSize) === this.#end;
  }

  #count(cluster: number): void {
    const { clusterSize, perRefBlock, refcountBits } = this.#geometry;
    const [slot, index] = [Math.floor(cluster / perRefBlock), cluster % perRefBlock];
    let block = this.#open.get(slot);
    if (!block) this.#open.set(slot, (block = Buffer.alloc(clusterSize)));
    setCount(block, index, refcountBits, getCount(block, index, refcountBits) + 1);
  }
}
