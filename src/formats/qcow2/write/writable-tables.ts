// Changes to the mapping, and the order in which they reach the file.
//
// 1. An entry is stored only after what it points to is durable.
// 2. A reference is dropped only after the entry that no longer holds it is durable.
//
// Entries that wait for rule 1 are `pending`: reads see them, the tables in the file do not yet. One commit stores
// them all behind one sync, and until then the write log keeps them.
import { Mutex } from 'async-mutex';
import type { WritableDisk } from '../../../disk/disk.js';
import { alignDown } from '../../../base/units.js';
import type { Allocator } from './allocator.js';
import { writeEntry, writePointer, type L2Entry, type Pointer } from '../metadata/entry.js';
import type { Guard } from './guard.js';
import type { Geometry } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import type { Item } from '../log/records.js';
import type { WriteLog } from '../log/write-log.js';
import { Tables, type L1 } from '../read/tables.js';
import type { Tracker } from './tracker.js';

/** In entries. Reading and writing so many costs less than another call. */
const WIDEST_GAP = 256;

/** What writing needs beyond reading. It is set up at the first write. */
export interface Writing {
  allocator: Allocator;
  guard: Guard;
  tracker: Tracker;
  writeLog?: WriteLog;
}

/** New entries by guest cluster, the old ones in the same order, and the clusters of the file that only those referred to. */
export interface Changes {
  entries: [cluster: number, entry: L2Entry][];
  replaced: L2Entry[];
  dropped: number[];
}

/** Entries of one table that are written at once, with any that lie between them. */
interface Stretch {
  first: number;
  last: number;
  entries: Changes['entries'];
}

export class WritableTables extends Tables {
  /** Told of each range of guest clusters, within one table, whose entries have been stored. A live snapshot relies on it. */
  onChange?: (first: number, last: number) => void;
  writeLog?: WriteLog;
  readonly #pending = new Map<number, L2Entry>();
  #pendingDrops: number[] = [];
  /** By L1 index: tables that the L1 in the file does not point to yet, and the shared ones that they replace. */
  readonly #newTables = new Map<number, Pointer & { replaces: number }>();
  /** References that are gone from the file's tables, though perhaps not durably. */
  #dropped: number[] = [];
  readonly #owning = new Mutex();
  readonly #committing = new Mutex();

  constructor(
    override readonly file: WritableDisk,
    geometry: Geometry,
    l1: () => L1,
    /** Syncs the image and its data file. */
    private readonly barrier: () => Promise<void>,
  ) {
    super(file, geometry, l1);
  }

  get pending(): number {
    return this.#pending.size;
  }

  get isCommitting(): boolean {
    return this.#committing.isLocked();
  }

  isPending(cluster: number): boolean {
    return this.#pending.has(cluster);
  }

  /** How many references wait for `settle`. */
  get backlog(): number {
    return this.#dropped.length;
  }

  override table(cluster: number): Pointer | Promise<Pointer> {
    return (this.#newTables.size > 0 && this.#newTables.get(this.#indexOf(cluster))) || super.table(cluster);
  }

  /** The table that the L1 in the file points to. */
  storedTable(cluster: number): Pointer | Promise<Pointer> {
    return super.table(cluster);
  }

  /** Resolves once no read can still be on its way through tables that the header has just left. */
  async readsEnded(): Promise<void> {
    // One that waits for a page of the L1 table goes on to a page of an L2 table.
    await this.pages.loaded();
    await this.pages.loaded();
  }

  override entry(cluster: number, table?: Pointer | Promise<Pointer>): L2Entry | Promise<L2Entry> {
    return this.#pending.get(cluster) ?? super.entry(cluster, table);
  }

  /** Reading past the cache would miss what is pending. */
  override async wholeTable(): Promise<undefined> {}

  override alike(cluster: number, table: Pointer, most: number): number {
    if (this.#pending.has(cluster)) return 1;
    const stored = super.alike(cluster, table, most);
    if (this.#pending.size === 0) return stored;
    let count = 1;
    while (count < stored && !this.#pending.has(cluster + count)) count++;
    return count;
  }

  /** Makes sure that the cluster has an L2 table which no snapshot shares. Call it before changing the entry. */
  async own(cluster: number, { allocator, guard }: Writing): Promise<void> {
    const owned = ({ host, copied }: Pointer): boolean => host !== 0 && copied;
    if (owned(await this.table(cluster))) return;
    await this.#owning.runExclusive(async () => {
      const old = await this.table(cluster);
      if (owned(old)) return;
      const { clusterSize } = this.geometry;
      const bytes = Buffer.alloc(clusterSize);
      if (old.host !== 0) await this.file.read(bytes, old.host);
      allocator.admit(1);
      const taken = await allocator.takeRun(1);
      const host = taken * clusterSize;
      try {
        // Zeros are written too: a full disk must fail this write, not a later commit.
        await this.#write(bytes, host);
        if (old.host !== 0) await this.barrier();
      } catch (error) {
        this.drop([taken]);
        throw error;
      }
      guard.add({ what: 'L2 table', offset: host, length: clusterSize });
      this.#newTables.set(this.#indexOf(cluster), { host, copied: true, replaces: old.host });
    });
  }

  /** Shows the changes to readers, and leaves storing them to `commit`. */
  defer({ entries, dropped }: Changes): void {
    for (const [cluster, entry] of entries) this.#pending.set(cluster, entry);
    for (const cluster of dropped) this.#pendingDrops.push(cluster);
  }

  /** The changes as the log keeps them. Their tables must be owned. */
  async itemsFor({ entries, replaced }: Changes): Promise<Item[]> {
    const { geometry } = this;
    const items: Item[] = [];
    let next = 0;
    for (const stretch of this.#stretches(entries, 1)) {
      const { first } = stretch;
      const found = this.table(first);
      const table = found instanceof Promise ? await found : found;
      const made = this.#newTables.get(this.#indexOf(first));
      const pointers = writePointer(Buffer.allocUnsafe(2 * POINTER_SIZE), 0, table);
      writePointer(pointers, POINTER_SIZE, made ? { host: made.replaces, copied: false } : table);
      items.push({
        kind: 'table',
        offset: this.#pointerOffset(first),
        length: POINTER_SIZE,
        bytes: pointers,
      });
      const length = stretch.entries.length * geometry.entrySize;
      const bytes = this.#encode(stretch, Buffer.allocUnsafe(2 * length));
      for (let at = length; at < bytes.length; at += geometry.entrySize)
        writeEntry(bytes, at, replaced[next++]!, geometry);
      items.push({ kind: 'entries', offset: this.entryOffset(first, table), length, bytes });
    }
    return items;
  }

  /** Stores what is pending. */
  commit(): Promise<void> {
    return this.#committing.runExclusive(async () => {
      if (this.#pending.size === 0) return;
      const entries = [...this.#pending].sort(([a], [b]) => a - b);
      const drops = this.#pendingDrops.length;
      const mark = this.writeLog?.mark;
      await this.barrier();
      await this.#store(entries);
      if (mark) await this.writeLog!.retire(mark);
      this.drop(this.#pendingDrops.splice(0, drops));
      for (const [cluster, entry] of entries)
        if (this.#pending.get(cluster) === entry) this.#pending.delete(cluster);
    });
  }

  /** Notes references that no table in the file holds any more. */
  drop(clusters: number[]): void {
    for (const cluster of clusters) this.#dropped.push(cluster);
  }

  /** Makes everything durable. Returns the references that rule 2 now allows to be released. */
  async settle(): Promise<number[]> {
    await this.commit();
    const dropped = this.#dropped.splice(0);
    await this.barrier();
    return dropped;
  }

  /** Gives up tables that were made for writes that then failed. Call it last, with nothing pending. */
  dropUnusedTables(): void {
    this.drop([...this.#newTables.values()].map(({ host }) => host / this.geometry.clusterSize));
    this.#newTables.clear();
  }

  #indexOf(cluster: number): number {
    return Math.floor(cluster / this.geometry.perTable);
  }

  /** Cuts ascending entries wherever a table ends, or the next is more than `reach` clusters on. */
  #stretches(entries: Changes['entries'], reach: number): Stretch[] {
    const stretches: Stretch[] = [];
    let stretch: Stretch | undefined;
    for (const change of entries) {
      const cluster = change[0];
      if (
        !stretch ||
        cluster > stretch.last + reach ||
        this.#indexOf(cluster) !== this.#indexOf(stretch.first)
      )
        stretches.push((stretch = { first: cluster, last: cluster, entries: [] }));
      stretch.last = cluster;
      stretch.entries.push(change);
    }
    return stretches;
  }

  #encode({ first, entries }: Stretch, bytes: Buffer): Buffer {
    const { geometry } = this;
    for (const [cluster, entry] of entries)
      writeEntry(bytes, (cluster - first) * geometry.entrySize, entry, geometry);
    return bytes;
  }

  #pointerOffset(cluster: number): number {
    return this.l1().l1Offset + this.#indexOf(cluster) * POINTER_SIZE;
  }

  async #link(cluster: number): Promise<void> {
    const table = this.#newTables.get(this.#indexOf(cluster));
    if (!table) return;
    await this.#write(writePointer(Buffer.alloc(POINTER_SIZE), 0, table), this.#pointerOffset(cluster));
    this.#newTables.delete(this.#indexOf(cluster));
    if (table.replaces) this.drop([table.replaces / this.geometry.clusterSize]);
  }

  async #store(entries: Changes['entries']): Promise<void> {
    const { entrySize } = this.geometry;
    for (const stretch of this.#stretches(entries, WIDEST_GAP)) {
      const { first, last } = stretch;
      const bytes = Buffer.allocUnsafe((last + 1 - first) * entrySize);
      const offset = this.entryOffset(first, await this.table(first));
      if (last + 1 - first > stretch.entries.length) await this.file.read(bytes, offset);
      await this.#write(this.#encode(stretch, bytes), offset);
      await this.#link(first);
      this.onChange?.(first, last);
    }
  }

  async #write(bytes: Buffer, offset: number): Promise<void> {
    await this.file.write(bytes, offset);
    for (
      let start = alignDown(offset, this.pageSize);
      start < offset + bytes.length;
      start += this.pageSize
    ) {
      const [into, from] = [Math.max(0, offset - start), Math.max(0, start - offset)];
      await this.pages.patch(start / this.pageSize, (page) => bytes.copy(page, into, from));
    }
  }
}
