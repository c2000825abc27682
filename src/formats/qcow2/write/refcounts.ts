// The refcounts on disk: finding free clusters, and counting references up and down. One call at a time.
//
// Nothing is cached. Each call reads the blocks that it changes, so a failed write cannot leave
// memory and file apart; the allocator above makes the calls few.
import type { ResizableDisk } from '../../../disk/disk.js';
import { pause, readBytes } from '../../../disk/io.js';
import { clustersIn, encodePointer } from '../metadata/entry.js';
import { inconsistent } from '../metadata/inconsistent.js';
import type { Guard } from './guard.js';
import type { HeaderStore } from '../metadata/header-store.js';
import { geometryOf, type Geometry } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import {
  getCount,
  nextFree,
  setCount,
  sizeRefTable,
  writeRefTable,
  type RefTable,
} from '../metadata/refcount-layout.js';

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

  /** The first free clusters, ascending: at least one, at most `most`. They stay free until `adjust`. */
  async findFree(most: number): Promise<number[]> {
    const { perRefBlock, refcountBits } = this.#geometry;
    for (;;) {
      const slot = Math.floor(this.#cursor / perRefBlock);
      if (slot >= this.table.blocks.length) await this.#growTable();
      else if (!this.table.blocks[slot]) await this.#addBlock(slot, slot * perRefBlock);
      else {
        await pause();
        const block = await this.#readBlock(slot);
        const first = slot * perRefBlock;
        const free: number[] = [];
        const start = nextFree(block, this.#cursor - first, refcountBits);
        for (let index = start; index >= 0 && index < perRefBlock && free.length < most; index++) {
          if (getCount(block, index, refcountBits) === 0) free.push(first + index);
        }
        for (const cluster of free) this.guard.check(cluster, 'a new cluster');
        this.#cursor = free[0] ?? first + perRefBlock;
        if (free.length > 0) return free;
      }
    }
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
      const from = Math.floor(((lowest - first) * refcountBits) / 8);
      let index = 0;
      for (; sorted[next]! < first + perRefBlock; next++) {
        index = sorted[next]! - first;
        const count = getCount(block, index, refcountBits) + delta;
        if (count < 0) throw inconsistent(`cluster ${first + index} is in use, and has no refcount`);
        setCount(block, index, refcountBits, count);
        if (count === 0) freed.push(first + index);
      }
      const to = Math.ceil(((index + 1) * refcountBits) / 8);
      await this.file
        .write(block.subarray(from, to), this.table.blocks[slot]! + from)
        .finally(() => this.onChange?.(lowest, first + index));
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
      for (let index = perRefBlock - 1; index >= 0; index--) {
        if (getCount(block, index, refcountBits) > 0) return slot * perRefBlock + index + 1;
      }
    }
    return 0;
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
