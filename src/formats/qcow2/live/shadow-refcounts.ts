// The refcounts that the image will have: the writer's, which go on changing, plus a tally of differences.
// Blocks that differ are copied, and the copies are brought up to date page by page.
import { readBytes } from '../../../disk/io.js';
import { writePointer } from '../metadata/entry.js';
import { geometryOf } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import { getCount, setCount, type RefTable } from '../metadata/refcount-layout.js';
import { inconsistent } from '../metadata/inconsistent.js';
import type { Refcounts } from '../write/refcounts.js';
import type { LiveDraft } from './draft.js';
import { Tally } from './tally.js';

export class ShadowRefcounts {
  readonly differences: Tally;
  readonly #source: Refcounts;
  readonly #bits: number;
  readonly #pagesPerBlock: number;
  /** The offset of each copy, by its slot in the table. */
  readonly #copies = new Map<number, number>();
  /** Pages whose copy may be out of date. */
  readonly #stale = new Set<number>();
  #table?: RefTable;

  constructor(private readonly draft: LiveDraft) {
    this.#source = draft.context.allocator.refcounts;
    this.#bits = geometryOf(draft.header).refcountBits;
    this.#pagesPerBlock = draft.clusterSize / draft.pageSize;
    this.differences = new Tally((draft.pageSize * 8) / this.#bits);
  }

  /** The new table, if nothing has changed since the last `catchUp`. */
  get current(): RefTable | undefined {
    return this.#stale.size === 0 ? this.#table : undefined;
  }

  /** To be told of the clusters whose counts the writer has changed. */
  noteChange(first: number, last: number): void {
    const { perPage } = this.differences;
    for (let page = Math.floor(first / perPage); page * perPage <= last; page++) this.#stale.add(page);
  }

  add(cluster: number, amount: number): void {
    if (amount === 0) return;
    this.differences.add(cluster, amount);
    this.#stale.add(Math.floor(cluster / this.differences.perPage));
  }

  /** The writer's counts in one page. */
  async countsIn(page: number): Promise<(index: number) => number> {
    const bytes = await this.#readPage(page);
    return (index) => getCount(bytes, index, this.#bits);
  }

  async countOf(cluster: number): Promise<number> {
    const { perPage } = this.differences;
    return (await this.countsIn(Math.floor(cluster / perPage)))(cluster % perPage);
  }

  /** One pass over what has changed. Taking clusters for the copies changes more. */
  async catchUp(): Promise<void> {
    for (const page of [...this.#stale]) {
      await this.draft.giveWay();
      this.#stale.delete(page);
      const differences = this.differences.pages.get(page);
      const slot = Math.floor(page / this.#pagesPerBlock);
      if (!differences && !this.#copies.has(slot)) continue;
      const copy = this.#copies.get(slot) ?? (await this.#copyBlock(slot));
      const bytes = await this.#readPage(page);
      differences?.forEach((difference, index) => {
        if (difference !== 0)
          setCount(bytes, index, this.#bits, getCount(bytes, index, this.#bits) + difference);
      });
      await this.draft.write(bytes, copy + (page % this.#pagesPerBlock) * bytes.length);
    }
    await this.#storeTable();
  }

  /** The clusters of the writer's table and blocks that the new ones replace. */
  replaced(): number[] {
    const { refTableOffset: offset, refTableClusters, blocks } = this.#source.table;
    const { clusterSize } = this.draft;
    return [
      ...this.draft.clustersOf({ offset, length: refTableClusters * clusterSize }),
      ...[...this.#copies.keys()].map((slot) => blocks[slot]! / clusterSize),
    ];
  }

  #blockAt(slot: number): number {
    const offset = this.#source.table.blocks[slot];
    if (!offset) throw inconsistent('a cluster is in use, and has no refcount block');
    return offset;
  }

  async #readPage(page: number): Promise<Buffer> {
    const { file, pageSize } = this.draft;
    const block = this.#blockAt(Math.floor(page / this.#pagesPerBlock));
    return readBytes(file, block + (page % this.#pagesPerBlock) * pageSize, pageSize, 'a refcount block');
  }

  async #copyBlock(slot: number): Promise<number> {
    const { file, clusterSize } = this.draft;
    const block = await readBytes(file, this.#blockAt(slot), clusterSize, 'a refcount block');
    const copy = await this.draft.put(block, 'refcount block');
    this.#copies.set(slot, copy);
    return copy;
  }

  async #storeTable(): Promise<void> {
    const { draft } = this;
    const old = this.#table;
    const { refTableClusters, blocks: theirs } = this.#source.table;
    const blocks = theirs.map((offset, slot) => this.#copies.get(slot) ?? offset);
    const fits = old?.refTableClusters === refTableClusters;
    if (fits && blocks.every((offset, slot) => offset === old.blocks[slot])) return;
    const bytes = Buffer.alloc(blocks.length * POINTER_SIZE);
    blocks.forEach((host, slot) => writePointer(bytes, slot * POINTER_SIZE, { host, copied: false }));
    if (fits) await draft.write(bytes, old.refTableOffset);
    const refTableOffset = fits ? old.refTableOffset : await draft.put(bytes, 'refcount table');
    this.#table = { refTableOffset, refTableClusters, blocks };
    if (!old || fits) return;
    const outgrown = draft.clustersOf({
      offset: old.refTableOffset,
      length: old.blocks.length * POINTER_SIZE,
    });
    for (const cluster of outgrown) draft.taken.delete(cluster);
    await draft.release(outgrown);
  }
}
