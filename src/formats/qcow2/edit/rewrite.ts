// Changes to an image's structure, as one atomic step.
//
// Nothing that the image uses is written. New tables go into free clusters, new refcounts are counted
// from them, and the header switches to the lot. So refcounts and "copied" flags, which must agree,
// change together, and whatever cuts the work off leaves the old image or the new one.
import type { ResizableDisk } from '../../../disk/disk.js';
import { clearRange, pause } from '../../../disk/io.js';
import { alignUp } from '../../../base/units.js';
import { lengthened, takeCensus, type Census, type Report } from '../metadata/census.js';
import {
  clustersIn,
  readEntry,
  readPointer,
  writeEntry,
  writePointer,
  type L2Entry,
  type Pointer,
} from '../metadata/entry.js';
import { setCopiedFlags } from './copied-flags.js';
import type { Draft } from './draft.js';
import { inconsistent } from '../metadata/inconsistent.js';
import type { HeaderStore } from '../metadata/header-store.js';
import { geometryOf, hasFeature, type Header } from '../metadata/header.js';
import { INCOMPATIBLE, POINTER_SIZE } from '../layout.js';
import { readRefTable, sizeRefTable, writeRefTable } from '../metadata/refcount-layout.js';
import { markMayLeak } from '../metadata/state.js';
import { readL1, refcountStructures } from '../metadata/structures.js';
import type { L1 } from '../read/tables.js';

export interface RewriteOptions {
  /** Go on though structures overlap, the refcounts are unreadable or the image is marked corrupt. */
  repairing?: boolean;
  signal?: AbortSignal;
}

export class Rewrite implements Draft {
  header: Header;
  readonly clusterSize: number;
  readonly #old: Header;
  readonly #oldSize: number;
  /** Non-zero for the clusters that the old image uses. */
  #oldCounts!: Uint32Array;
  /** Clusters are handed out in ascending order, from here. */
  #next = 0;
  #newCounts!: Uint32Array;
  /** Whether the header on disk may be the new one. */
  #switched = false;

  private constructor(
    readonly file: ResizableDisk,
    private readonly store: HeaderStore,
    private readonly options: RewriteOptions,
  ) {
    this.header = this.#old = store.header;
    this.clusterSize = 1 << this.header.clusterBits;
    this.#oldSize = file.size;
  }

  static async begin(
    file: ResizableDisk,
    store: HeaderStore,
    options: RewriteOptions = {},
  ): Promise<Rewrite> {
    const { header } = store;
    if (hasFeature(header, 'corrupt') && !options.repairing) throw inconsistent('it is marked so');
    // A killed writer's last changes are only in the page cache, and what they freed is about to be reused.
    await file.flush();
    const rewrite = new Rewrite(file, store, options);
    const { counts } = await rewrite.census();
    const refTable = await readRefTable(file, header).catch((error: unknown) => {
      if (!options.repairing) throw error;
    });
    for (const { offset, length } of refTable ? refcountStructures(refTable, rewrite.clusterSize) : []) {
      if (offset < file.size)
        for (const cluster of clustersIn(offset, length, rewrite.clusterSize)) counts[cluster]!++;
    }
    rewrite.#oldCounts = counts;
    await store.dropUnknownFeatures();
    return rewrite;
  }

  /** Of the image as it will be. */
  census(): Promise<Census> {
    const { repairing, signal } = this.options;
    const report: Report = (kind, problem) => {
      if (kind === 'broken' || !repairing) throw inconsistent(problem);
    };
    return takeCensus(this.file, this.header, report, { signal });
  }

  async put(bytes: Buffer): Promise<number> {
    if (bytes.length === 0) return 0;
    const length = alignUp(bytes.length, this.clusterSize);
    const offset = this.reserve(length / this.clusterSize);
    await this.file.write(length === bytes.length ? bytes : Buffer.concat([bytes], length), offset);
    return offset;
  }

  /** Takes free clusters in a row, and returns their offset. They may hold old data, or lie past the file's end. */
  reserve(count: number): number {
    return this.#take(count) * this.clusterSize;
  }

  /** Stores a copy of an L1 table, cut or padded to `l1Entries`. */
  async copyL1(l1: L1, l1Entries = l1.l1Entries): Promise<L1> {
    return {
      l1Entries,
      l1Offset: await this.put(Buffer.concat([await readL1(this.file, l1)], l1Entries * POINTER_SIZE)),
    };
  }

  /**
   * Passes each entry under an L1 table through `edit`, and stores copies of the tables that change. `done` remembers
   * where each table went, so that what several L1 tables share is edited once and stays shared. Tables that lie wholly
   * before the cluster `from` are left as they are.
   */
  editEntries(
    l1: L1,
    edit: (entry: L2Entry, cluster: number) => L2Entry | Promise<L2Entry>,
    { done, from = 0 }: { done?: Map<number, number>; from?: number } = {},
  ): Promise<L1> {
    const geometry = geometryOf(this.header);
    const { entrySize, perTable } = geometry;
    const [table, edited] = [Buffer.alloc(this.clusterSize), Buffer.alloc(this.clusterSize)];
    return this.editPointers(l1, async (old, index) => {
      if ((index + 1) * perTable <= from) return old;
      let host = done?.get(old.host);
      if (host === undefined) {
        await this.file.read(table, old.host);
        for (let slot = 0; slot < perTable; slot++) {
          const entry = edit(readEntry(table, slot * entrySize, geometry), index * perTable + slot);
          writeEntry(edited, slot * entrySize, entry instanceof Promise ? await entry : entry, geometry);
        }
        host = edited.equals(table) ? old.host : await this.put(edited);
        done?.set(old.host, host);
      }
      return { host, copied: host !== old.host || old.copied };
    });
  }

  /** Passes each pointer to an L2 table through `edit`, and stores a copy of the L1 table if any changes. */
  async editPointers(l1: L1, edit: (old: Pointer, index: number) => Promise<Pointer>): Promise<L1> {
    const before = await readL1(this.file, l1);
    const after = Buffer.alloc(before.length);
    for (let index = 0; index < l1.l1Entries; index++) {
      const old = readPointer(before, index * POINTER_SIZE);
      if (old.host === 0) continue;
      await pause(this.options.signal);
      writePointer(after, index * POINTER_SIZE, await edit(old, index));
    }
    return { l1Entries: l1.l1Entries, l1Offset: after.equals(before) ? l1.l1Offset : await this.put(after) };
  }

  set(changes: Partial<Header>): void {
    this.header = { ...this.header, ...changes };
  }

  /** Does all but the switch. */
  async prepare(): Promise<void> {
    const { clusterSize } = this;
    const geometry = geometryOf(this.header);
    const counts = await setCopiedFlags(this, (await this.census()).counts);

    const end = counts.findLastIndex(Boolean) + 1;
    const most = sizeRefTable({ kept: [], start: counts.length, end }, geometry);
    const start = this.#take(most.newBlocks + most.tableClusters);
    const plan = { kept: [], start, end, counts };
    const { refTableOffset, refTableClusters } = await writeRefTable(this.file, geometry, plan);
    this.set({
      refTableOffset,
      refTableClusters,
      incompatible: this.header.incompatible & ~(INCOMPATIBLE.dirty | INCOMPATIBLE.corrupt),
    });
    const ownEnd = refTableOffset / clusterSize + refTableClusters;
    this.#newCounts = lengthened(counts, ownEnd).subarray(0, Math.max(end, ownEnd)).fill(1, start, ownEnd);
    await this.file.flush();
    await pause(this.options.signal);
  }

  async switchOver(): Promise<void> {
    this.#switched = true;
    await this.store.update(() => this.header);
  }

  /** Goes back to the old image, which is whole until `tidy`. */
  async abandon(): Promise<void> {
    if (this.#switched) await this.store.update(() => this.#old);
    if (this.file.size > this.#oldSize) await this.file.resize(this.#oldSize);
  }

  /** Gives back the space of all that the new image does not use. A failure costs only that space. */
  async tidy(): Promise<void> {
    const [counts, { file, clusterSize }] = [this.#newCounts, this];
    try {
      await markMayLeak(this.store, false);
      if (counts.length * clusterSize < file.size) await file.resize(counts.length * clusterSize);
      for (let start = counts.indexOf(0), end; start >= 0; start = counts.indexOf(0, end)) {
        for (end = start; counts[end] === 0;) end++;
        await clearRange(file, start * clusterSize, (end - start) * clusterSize);
      }
    } catch {
      return;
    }
  }

  #take(count: number): number {
    const used = this.#oldCounts;
    let first = this.#next;
    for (let cluster = first; cluster < first + count && cluster < used.length; cluster++) {
      if (used[cluster] !== 0) first = cluster + 1;
    }
    this.#next = first + count;
    return first;
  }
}

/** Makes the changes of `edit`, all or none. With no `edit`, the refcounts alone are made anew. */
export async function rewrite(
  file: ResizableDisk,
  store: HeaderStore,
  edit?: (draft: Rewrite) => void | Promise<void>,
  options?: RewriteOptions,
): Promise<void> {
  const draft = await Rewrite.begin(file, store, options);
  try {
    await edit?.(draft);
    await draft.prepare();
    await draft.switchOver();
  } catch (error) {
    await draft.abandon().catch(() => {});
    throw error;
  }
  await draft.tidy();
}
