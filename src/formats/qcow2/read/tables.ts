// The two-level map from guest clusters to the file. The cache only ever mirrors the file.
import { withBuffer } from '../../../disk/buffers.js';
import type { Disk } from '../../../disk/disk.js';
import { damaged } from '../../../base/error.js';
import { readPadded } from '../../../disk/io.js';
import { TableCache } from '../../../disk/table-cache.js';
import { KiB, MiB } from '../../../base/units.js';
import {
  countAlike,
  readEntry,
  readPointer,
  UNMAPPED,
  type L2Entry,
  type Pointer,
} from '../metadata/entry.js';
import type { Geometry } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';

const LARGEST_PAGE = 32 * KiB;
/** With the usual clusters, the tables of 32 GiB. */
const MOST_ANNOUNCED = 4 * MiB;
const NO_TABLE: Pointer = { host: 0, copied: false };

export interface L1 {
  l1Offset: number;
  l1Entries: number;
}

export class Tables {
  protected readonly pageSize: number;
  /** Keyed by the offset in the file, in pages. */
  protected readonly pages: TableCache;
  #announced = false;

  constructor(
    readonly file: Disk,
    readonly geometry: Geometry,
    /** A function, because mending an image before its first write may move the table. */
    protected readonly l1: () => L1,
  ) {
    const { l1Offset, l1Entries } = l1();
    if (l1Entries > 0 && l1Offset + l1Entries * POINTER_SIZE > file.size) {
      throw damaged('the L1 table lies past the end of the file, which may be truncated');
    }
    this.pageSize = Math.min(LARGEST_PAGE, geometry.clusterSize);
    // Padded, because the file may end with the L1 table's last entry.
    this.pages = new TableCache(async (key) => {
      const page = Buffer.allocUnsafeSlow(this.pageSize);
      await readPadded(file, page, key * this.pageSize);
      return page;
    });
  }

  /** The L2 table that maps a guest cluster. Its offset is 0 if there is none. */
  table(cluster: number): Pointer | Promise<Pointer> {
    const { perTable, clusterSize } = this.geometry;
    const index = Math.floor(cluster / perTable);
    const { l1Offset, l1Entries } = this.l1();
    if (index >= l1Entries) return NO_TABLE;
    const at = l1Offset + index * POINTER_SIZE;
    const key = Math.floor(at / this.pageSize);
    return this.pages.with(key, (page) => {
      const table = readPointer(page, at - key * this.pageSize);
      if (table.host % clusterSize !== 0) throw damaged(`an L2 table has the unaligned offset ${table.host}`);
      if (this.file.willRead) this.#announceTables(page, at - key * this.pageSize, l1Entries - index);
      if (table.host === 0 || table.host + clusterSize <= this.file.size) return table;
      throw damaged('an L2 table lies past the end of the file, which may be truncated');
    });
  }

  entry(cluster: number, table = this.table(cluster)): L2Entry | Promise<L2Entry> {
    if (table instanceof Promise) return table.then((found) => this.entry(cluster, found));
    if (table.host === 0) return UNMAPPED;
    const at = this.entryOffset(cluster, table);
    const key = Math.floor(at / this.pageSize);
    return this.pages.with(key, (page) => readEntry(page, at - key * this.pageSize, this.geometry));
  }

  /** How many clusters, up to `most`, are known to carry on as this one does. It must not be compressed. */
  alike(cluster: number, table: Pointer, most: number): number {
    const { external, perTable } = this.geometry;
    if (most === 1 || external) return 1;
    if (table.host === 0) return Math.min(most, perTable - (cluster % perTable));
    const at = this.entryOffset(cluster, table);
    const page = this.pages.peek(Math.floor(at / this.pageSize));
    return page ? countAlike(page, at % this.pageSize, most, this.geometry) : 1;
  }

  /** The first entry of a table whose entries all carry on as that one does. The table is not cached for this. */
  wholeTable({ host }: Pointer): Promise<L2Entry | undefined> {
    const { geometry } = this;
    return withBuffer(geometry.clusterSize, async (table) => {
      await this.file.read(table, host);
      const isWhole =
        !geometry.external && countAlike(table, 0, geometry.perTable, geometry) === geometry.perTable;
      return isWhole ? readEntry(table, 0, geometry) : undefined;
    });
  }

  close(): void {
    this.pages.clear();
  }

  /** A far file would cost a round trip for each L2 table, so the first look-up asks for those that follow too. */
  #announceTables(l1Page: Buffer, from: number, entriesLeft: number): void {
    if (this.#announced) return;
    this.#announced = true;
    const { clusterSize } = this.geometry;
    const end = Math.min(l1Page.length, from + entriesLeft * POINTER_SIZE);
    for (let at = from, bytes = 0; at < end && bytes < MOST_ANNOUNCED; at += POINTER_SIZE) {
      const { host } = readPointer(l1Page, at);
      if (host === 0 || host + clusterSize > this.file.size) continue;
      this.file.willRead!(host, clusterSize);
      bytes += clusterSize;
    }
  }

  protected entryOffset(cluster: number, table: Pointer): number {
    return table.host + (cluster % this.geometry.perTable) * this.geometry.entrySize;
  }
}
