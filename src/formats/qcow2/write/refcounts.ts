// The refcounts on disk: finding free clusters, and counting references up and down. One call at a time.
//
// Nothing is cached. Each call reads the blocks that it changes, so a failed write cannot leave
// memory and file apart; the allocator above makes the calls few.
import { SECTOR } from '../../../base/units.js';
import { isZero } from '../../../disk/buffers.js';
import type { Disk, ResizableDisk } from '../../../disk/disk.js';
import { pause, readBytes } from '../../../disk/io.js';
import { clustersIn, encodePointer } from '../metadata/entry.js';
import { inconsistent } from '../metadata/inconsistent.js';
import type { Guard } from './guard.js';
import type { HeaderStore } from '../metadata/header-store.js';
import { geometryOf, type Geometry } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import {
  countFree,
  fillOnes,
  getCount,
  nextFree,
  setCount,
  sizeRefTable,
  writeRefTable,
  type RefTable,
} from '../metadata/refcount-layout.js';
import type { ClusterRun } from '../metadata/runs.js';

/** How many bytes of the file lie in clusters that have a count. */
export async function bytesCounted(file: Disk, geometry: Geometry, { blocks }: RefTable): Promise<number> {
  const { clusterSize, perRefBlock, refcountBits } = geometry;
  let clusters = 0;
  for (const [slot, offset] of blocks.entries()) {
    const within = Math.min(perRefBlock, Math.ceil(file.size / clusterSize) - slot * perRefBlock);
    if (!offset || within <= 0) continue;
    await pause();
    const block = await readBytes(file, offset, clusterSize, 'a refcount block');
    for (let index = 0; index < within; index++) if (getCount(block, index, refcountBits) > 0) clusters++;
  }
  return clusters * clusterSize;
}

export class Refcounts {
  /** Told of each range of clusters whose counts have changed in the file, or may have. A live snapshot relies on it. */
  onChange?: (first: number, last: number) => void;
  readonly #geometry: Geometry;
  /** No cluster before this one is free. */
  #cursor = 0;

  constructor(
    private readonly file: ResizableDisk,
    private readonly store: HeaderStore,
    private readonly guard: Guard,
    public table: RefTable,
  ) {
    this.#geometry = geometryOf(store.header);
  }

  /** The first free clusters, ascending: at least one, at most `most`. They stay free until `claim`. */
  async findFree(most: number): Promise<ClusterRun[]> {
    const { perRefBlock, refcountBits } = this.#geometry;
    for (;;) {
      const slot = Math.floor(this.#cursor / perRefBlock);
      if (slot >= this.table.blocks.length) await this.#growTable();
      else if (!this.table.blocks[slot]) await this.#addBlock(slot, slot * perRefBlock);
      else {
        await pause();
        const block = await this.#readBlock(slot);
        const first = slot * perRefBlock;
        const free: ClusterRun[] = [];
        for (let index = this.#cursor - first, left = most; left > 0;) {
          if ((index = nextFree(block, index, refcountBits)) < 0) break;
          const count = countFree(block, index, Math.min(left, perRefBlock - index), refcountBits);
          free.push({ first: first + index, count });
          index += count;
          left -= count;
        }
        for (const run of free) this.guard.checkRun(run, 'a new cluster');
        this.#cursor = free[0]?.first ?? first + perRefBlock;
        if (free.length > 0) return free;
      }
    }
  }

  /** Gives a count of 1 to clusters from one call of `findFree`, which lie in one block. */
  async claim(free: ClusterRun[]): Promise<void> {
    const { perRefBlock, refcountBits } = this.#geometry;
    const slot = Math.floor(free[0]!.first / perRefBlock);
    const block = await this.#readBlock(slot);
    for (const { first, count } of free) fillOnes(block, first % perRefBlock, count, refcountBits);
    await this.#writeCounts(slot, block, free[0]!.first, free.at(-1)!.first + free.at(-1)!.count - 1);
  }

  /** The first of `count` consecutive free clusters, after all that are in use. They stay free until `adjust`. */
  async findRun(count: number): Promise<number> {
    const { perRefBlock } = this.#geometry;
    for (;;) {
      const first = await this.end();
      let slot = Math.floor(first / perRefBlock);
      while (slot * perRefBlock < first + count && this.table.blocks[slot]) slot++;
      if (slot * perRefBlock >= first + count) return first;
      await (slot < this.table.blocks.length ? this.#addBlock(slot, first) : this.#growTable());
    }
  }

  /** Adds `delta` to each cluster's count, once for each time that it is listed. Returns those now free. */
  async adjust(clusters: number[], delta: 1 | -1): Promise<number[]> {
    const { perRefBlock, refcountBits } = this.#geometry;
    const sorted = Float64Array.from(clusters).sort();
    const freed: number[] = [];
    for (let next = 0; next < sorted.length;) {
      const slot = Math.floor(sorted[next]! / perRefBlock);
      const block = await this.#readBlock(slot);
      const first = slot * perRefBlock;
      const lowest = sorted[next]!;
      let index = 0;
      for (; sorted[next]! < first + perRefBlock; next++) {
        index = sorted[next]! - first;
        const count = getCount(block, index, refcountBits) + delta;
        if (count < 0) throw inconsistent(`cluster ${first + index} is in use, and has no refcount`);
        setCount(block, index, refcountBits, count);
        if (count === 0) freed.push(first + index);
      }
      await this.#writeCounts(slot, block, lowest, first + index);
    }
    for (const cluster of freed) this.guard.remove(cluster);
    this.#cursor = Math.min(this.#cursor, freed[0] ?? Infinity);
    return freed;
  }

  /** The number of the first cluster after the last one in use. */
  async end(): Promise<number> {
    const { perRefBlock, refcountBits } = this.#geometry;
    for (let slot = this.table.blocks.findLastIndex(Boolean); slot >= 0; slot--) {
      if (!this.table.blocks[slot]) continue;
      const block = await this.#readBlock(slot);
      let used = block.length;
      while (used > 0 && isZero(block, used - SECTOR, used)) used -= SECTOR;
      for (let index = (used * 8) / refcountBits - 1; index >= 0; index--) {
        if (getCount(block, index, refcountBits) > 0) return slot * perRefBlock + index + 1;
      }
    }
    return 0;
  }

  /** Writes the part of a block that counts the clusters from `lowest` to `highest`. */
  #writeCounts(slot: number, block: Buffer, lowest: number, highest: number): Promise<void> {
    const { perRefBlock, refcountBits } = this.#geometry;
    const from = Math.floor(((lowest % perRefBlock) * refcountBits) / 8);
    const to = Math.ceil((((highest % perRefBlock) + 1) * refcountBits) / 8);
    return this.file
      .write(block.subarray(from, to), this.table.blocks[slot]! + from)
      .finally(() => this.onChange?.(lowest, highest));
  }

  #readBlock(slot: number): Promise<Buffer> {
    const offset = this.table.blocks[slot];
    if (!offset) throw inconsistent('a cluster is in use, and has no refcount block');
    return readBytes(this.file, offset, this.#geometry.clusterSize, 'a refcount block');
  }

  /** Puts a slot's block into the free `cluster`. If that is the first that it counts, it counts itself. */
  async #addBlock(slot: number, cluster: number): Promise<void> {
    const { clusterSize, perRefBlock, refcountBits } = this.#geometry;
    const [host, first] = [cluster * clusterSize, slot * perRefBlock];
    this.guard.check(cluster, 'a refcount block');
    const block = Buffer.alloc(clusterSize);
    if (cluster === first) setCount(block, 0, refcountBits, 1);
    else await this.adjust([cluster], 1);
    await this.file.write(block, host);
    await this.file.flush();
    await this.file.write(encodePointer(host), this.table.refTableOffset + slot * POINTER_SIZE);
    this.table.blocks[slot] = host;
    this.onChange?.(first, first);
    this.guard.add({ what: 'refcount block', offset: host, length: clusterSize });
  }

  async #growTable(): Promise<void> {
    const { clusterSize, perRefBlock } = this.#geometry;
    const old = this.table;
    const start = old.blocks.length * perRefBlock;
    const plan = { kept: old.blocks, start, end: start, counts: new Uint32Array() };
    const { newBlocks, tableClusters } = sizeRefTable(plan, this.#geometry);
    const area = { offset: start * clusterSize, length: (newBlocks + tableClusters) * clusterSize };
    for (const cluster of clustersIn(area.offset, area.length, clusterSize))
      this.guard.check(cluster, 'a refcount table');
    const table = await writeRefTable(this.file, this.#geometry, plan);
    await this.file.flush();
    await this.store.setFields({
      refTableOffset: table.refTableOffset,
      refTableClusters: table.refTableClusters,
    });
    this.table = table;
    this.guard.add({ what: 'refcount table', ...area });
    await this.adjust(clustersIn(old.refTableOffset, old.refTableClusters * clusterSize, clusterSize), -1);
  }
}
