// The tables that the image will have: copies of the writer's, which go on changing, with other "copied" flags.
// Each copy also records what has been counted for it, so that a page which changes can be counted again.
// A table that snapshots share never changes, so where its flags are right it serves as its own copy.
import { isZero } from '../../../disk/buffers.js';
import { readBytes } from '../../../disk/io.js';
import {
  clustersOf,
  readEntry,
  writeEntry,
  writePointer,
  type L2Entry,
  type Pointer,
} from '../metadata/entry.js';
import { geometryOf, type Geometry } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import type { LiveDraft } from './draft.js';
import type { ShadowRefcounts } from './shadow-refcounts.js';

/**
 * How the refcount of a data cluster that the disk uses changes: 1 if a snapshot comes to share it, -1 if it
 * loses its last snapshot, else 0. The answer for a cluster must stay the same.
 */
export type Sharing = (cluster: number) => number;

export class ShadowTables {
  readonly #geometry: Geometry;
  readonly #pagesPerTable: number;
  /** By L1 index: the offsets of the writer's table and of its copy. */
  readonly #tables = new Map<number, { source: number; copy: number }>();
  /** By L1 index: the pages whose copy may be out of date. */
  readonly #stale = new Map<number, Set<number>>();

  constructor(
    private readonly draft: LiveDraft,
    private readonly refcounts: ShadowRefcounts,
    private readonly sharing: Sharing,
    /** Where the new L1 tables are. All start empty, and get the same entries. */
    private readonly l1Offsets: number[],
  ) {
    this.#geometry = geometryOf(draft.header);
    this.#pagesPerTable = draft.clusterSize / draft.pageSize;
  }

  get isCurrent(): boolean {
    return this.#stale.size === 0;
  }

  /** To be told of the guest clusters, all within one table, whose entries the writer has stored. */
  noteChange(first: number, last: number): void {
    const { perTable } = this.#geometry;
    const perPage = perTable / this.#pagesPerTable;
    const index = Math.floor(first / perTable);
    const pages = this.#stale.get(index) ?? new Set();
    for (let page = Math.floor(first / perPage); page * perPage <= last; page++)
      pages.add(page % this.#pagesPerTable);
    this.#stale.set(index, pages);
  }

  /** The first pass, over every table. */
  async copyAll(): Promise<void> {
    for (let index = 0; index < this.draft.header.l1Entries; index++) await this.#update(index);
  }

  /** One pass over what has changed. */
  async catchUp(): Promise<void> {
    for (const index of [...this.#stale.keys()]) await this.#update(index);
  }

  /** The clusters of the writer's tables. */
  replaced(): number[] {
    const copied = [...this.#tables.values()].filter(({ source, copy }) => source !== copy);
    return copied.map(({ source }) => source / this.draft.clusterSize);
  }

  async #update(index: number): Promise<void> {
    await this.draft.giveWay();
    const stale = this.#stale.get(index) ?? [];
    this.#stale.delete(index);
    const table = await this.draft.context.tables.storedTable(index * this.#geometry.perTable);
    const source = table.host;
    let known = this.#tables.get(index);
    if (source === 0 || source === known?.copy) return;
    if (!known && (await this.#keep(index, table))) return;
    if (known && known.copy === known.source) {
      // The writer has left the shared table for one of its own.
      await this.#countShared(known.source, await this.#readTable(known.source), -1);
      known = undefined;
    }
    const copy = known?.copy ?? (await this.#addTable(index));
    this.#tables.set(index, { source, copy });
    for (const page of known ? stale : Array(this.#pagesPerTable).keys())
      await this.#updatePage(source, copy, page);
  }

  /** Points the new L1 tables to the writer's own table, if that is shared and stays as it is. Says whether it did. */
  async #keep(index: number, { host, copied }: Pointer): Promise<boolean> {
    const geometry = this.#geometry;
    const { clusterSize, entrySize } = geometry;
    if (
      copied ||
      this.sharing(host / clusterSize) < 0 ||
      (await this.refcounts.countOf(host / clusterSize)) < 2
    )
      return false;
    const table = await this.#readTable(host);
    for (let at = 0; at < clusterSize; at += entrySize) {
      const entry = readEntry(table, at, geometry);
      if (entry.copied || this.#changeOf(entry) < 0) return false;
    }
    this.#tables.set(index, { source: host, copy: host });
    await this.#countShared(host, table, 1);
    await this.#link(index, { host, copied: false });
    return true;
  }

  #readTable(host: number): Promise<Buffer> {
    return readBytes(this.draft.file, host, this.draft.clusterSize, 'an L2 table');
  }

  async #countShared(host: number, table: Buffer, times: number): Promise<void> {
    const { clusterSize, entrySize } = this.#geometry;
    this.refcounts.add(host / clusterSize, times * this.sharing(host / clusterSize));
    for (let at = 0; at < clusterSize; at += entrySize) {
      if (at % this.draft.pageSize === 0) await this.draft.giveWay();
      this.#count(readEntry(table, at, this.#geometry), times);
    }
  }

  async #addTable(index: number): Promise<number> {
    const { draft, l1Offsets } = this;
    const host = await draft.put(Buffer.alloc(draft.clusterSize), 'L2 table');
    this.refcounts.add(host / draft.clusterSize, l1Offsets.length - 1);
    await this.#link(index, { host, copied: l1Offsets.length === 1 });
    return host;
  }

  async #link(index: number, table: Pointer): Promise<void> {
    const pointer = writePointer(Buffer.alloc(POINTER_SIZE), 0, table);
    for (const l1Offset of this.l1Offsets) await this.draft.write(pointer, l1Offset + index * POINTER_SIZE);
  }

  /** How the refcount of the entry's cluster changes, where that decides its flag. */
  #changeOf({ host, packed }: L2Entry): number {
    return host === 0 || packed ? 0 : this.sharing(host / this.#geometry.clusterSize);
  }

  #count(entry: L2Entry, times: number): void {
    for (const cluster of clustersOf(entry, this.#geometry))
      this.refcounts.add(cluster, times * this.sharing(cluster));
  }

  async #updatePage(source: number, copy: number, page: number): Promise<void> {
    const geometry = this.#geometry;
    const { file, pageSize } = this.draft;
    await this.draft.giveWay();
    const after = await readBytes(file, source + page * pageSize, pageSize, 'an L2 table');
    const before = await readBytes(file, copy + page * pageSize, pageSize, 'an L2 table');
    const isNew = isZero(before);
    if (isNew && isZero(after)) return;
    for (let at = 0; at < pageSize; at += geometry.entrySize) {
      const entry = readEntry(after, at, geometry);
      const change = this.#changeOf(entry);
      if (change !== 0) writeEntry(after, at, { ...entry, copied: change < 0 }, geometry);
      if (samePointer(after, before, at)) continue;
      if (!isNew) this.#count(readEntry(before, at, geometry), -1);
      this.#count(entry, 1);
    }
    if (!after.equals(before)) await this.draft.write(after, copy + page * pageSize);
  }
}

function samePointer(a: Buffer, b: Buffer, at: number): boolean {
  return a.readInt32BE(at + 4) === b.readInt32BE(at + 4) && a.readInt32BE(at) === b.readInt32BE(at);
}
