// Changes to the mapping, and the order in which they reach the file.
//
// 1. An entry is stored only after what it points to is durable, unless that is known to be safe.
// 2. A reference is dropped only after the entry that no longer holds it is durable.
//
// Entries that wait for rule 1 are `pending`: reads see them, the file does not yet.
import { Mutex } from 'async-mutex';
import type { WritableDisk } from '../../../disk/disk.js';
import { alignDown } from '../../../base/units.js';
import type { Allocator } from './allocator.js';
import { writeEntry, writePointer, type Entry, type Pointer } from '../metadata/entry.js';
import type { Guard } from './guard.js';
import type { Geometry } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import { Tables, type L1 } from '../read/tables.js';
import type { Tracker } from './tracker.js';

/** In entries. Reading and writing so many costs less than another call. */
const WIDEST_GAP = 256;

/** What writing needs beyond reading. It is set up at the first write. */
export interface Writing {
  allocator: Allocator;
  guard: Guard;
  tracker: Tracker;
}

/** New entries by guest cluster, and the clusters of the file that the old ones referred to. */
export interface Changes {
  entries: [cluster: number, entry: Entry][];
  dropped: number[];
}

export class WritableTables extends Tables {
  /** Told of each range of guest clusters, within one table, whose entries have been stored. A live snapshot relies on it. */
  onChange?: (first: number, last: number) => void;
  readonly #pending = new Map<number, Entry>();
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
    /** Whether entries are stored by `commit` alone, and never by `storeNow`. */
    private readonly writeback: boolean,
  ) {
    super(file, geometry, l1);
  }

  get pending(): number {
    return this.#pending.size;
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

  override entry(cluster: number, table?: Pointer | Promise<Pointer>): Entry | Promise<Entry> {
    return this.#pending.get(cluster) ?? super.entry(cluster, table);
  }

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
      const taken = await allocator.take(1);
      const host = taken[0]! * clusterSize;
      try {
        // Zeros are written too: a full disk must fail this write, not a later commit.
        await this.#write(bytes, host);
        if (old.host !== 0) await this.file.flush();
      } catch (error) {
        this.drop(taken);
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

  /** Stores changes that rule 1 allows now. None of their clusters may be pending. */
  async storeNow(changes: Changes): Promise<void> {
    try {
      await this.#store(changes);
    } catch (error) {
      // Some may have reached the file, so they cannot be taken back.
      this.defer(changes);
      throw error;
    }
  }

  /** Stores what is pending. */
  commit(): Promise<void> {
    return this.#committing.runExclusive(async () => {
      if (this.#pending.size === 0) return;
      const entries = [...this.#pending].sort(([a], [b]) => a - b);
      const dropped = this.#pendingDrops.slice();
      await this.barrier();
      await this.#store({ entries, dropped });
      this.#pendingDrops = this.#pendingDrops.slice(dropped.length);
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

  /**
   * Writing through, exactly the changed entries are written, so concurrent calls for other clusters are safe.
   * A commit has the tables to itself, and writes entries that lie close together at once, with those between.
   */
  async #store({ entries, dropped }: Changes): Promise<void> {
    const { entrySize, perTable } = this.geometry;
    const reach = this.writeback ? WIDEST_GAP : 1;
    for (let start = 0, end = 1; start < entries.length; start = end++) {
      const first = entries[start]![0];
      const tableEnd = alignDown(first, perTable) + perTable;
      let last = first;
      while (end < entries.length && entries[end]![0] < Math.min(tableEnd, last + reach + 1))
        last = entries[end++]![0];
      const bytes = Buffer.allocUnsafe((last + 1 - first) * entrySize);
      const offset = this.entryOffset(first, await this.table(first));
      if (last + 1 - first > end - start) await this.file.read(bytes, offset);
      for (let index = start; index < end; index++) {
        const [cluster, entry] = entries[index]!;
        writeEntry(bytes, (cluster - first) * entrySize, entry, this.geometry);
      }
      await this.#write(bytes, offset);
      if (this.#newTables.size > 0) await this.#link(this.#indexOf(first));
      this.onChange?.(first, last);
    }
    this.drop(dropped);
  }

  async #link(index: number): Promise<void> {
    const table = this.#newTables.get(index);
    if (!table) return;
    await this.#write(
      writePointer(Buffer.alloc(POINTER_SIZE), 0, table),
      this.l1().l1Offset + index * POINTER_SIZE,
    );
    if (this.#newTables.delete(index) && table.replaces)
      this.drop([table.replaces / this.geometry.clusterSize]);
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
