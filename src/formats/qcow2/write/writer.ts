// A qcow2 as a writable disk. docs/architecture.md gives the reasoning behind the order of writes.
//
// A write puts its data into the file, and leaves its entries pending for the next commit. Before it is acknowledged,
// they are in the write log, or else committed. `writeback` does without both.
import type { Disk, Extent, FileRange, ResizableDisk, WritableDisk } from '../../../disk/disk.js';
import { explain, unsupported, VdmountError } from '../../../base/error.js';
import { joinAll, knownZero, writeZeros } from '../../../disk/io.js';
import { isOverQuota, type Quota } from '../../../disk/quota.js';
import { RangeLock } from '../../../disk/range-lock.js';
import type { Log } from '../../../base/report.js';
import { alignDown, alignUp } from '../../../base/units.js';
import type { Image, Opener, OverlayState } from '../../format.js';
import { beginWriting, bytesInUse, needsRefcountRebuild } from './begin.js';
import { clustersOf, UNMAPPED, zeroEntry } from '../metadata/entry.js';
import type { HeaderStore } from '../metadata/header-store.js';
import { geometryOf, hasFeature, type Header } from '../metadata/header.js';
import { describeImage, openDataFile } from '../index.js';
import { AUTOCLEAR } from '../layout.js';
import { openForChanges } from '../log/index.js';
import type { Item } from '../log/records.js';
import { mapClusters } from '../read/map.js';
import { place, type Target } from './place.js';
import { markMayLeak, withState } from '../metadata/state.js';
import { WritableTables, type Changes, type Writing } from './writable-tables.js';

/** Half of the promised second is left for the sync. */
const COMMIT_DELAY_MS = 500;
/** Bounds on what waits in memory. */
const MOST_PENDING = 65536;
const MOST_BACKLOG = 8192;

/** A place before the disk's first byte, locked by whoever readies the image for writing. */
const BEGINNING = -1;

export interface WriterParts {
  label: string;
  size: number;
  file: ResizableDisk;
  store: HeaderStore;
  /** The external data file. */
  data?: WritableDisk;
  parent?: Disk;
  writeback: boolean;
  /** Record zeros even where no parent shows now, because another one will. */
  rebasing?: boolean;
  /** Bounds the clusters in use. It has been charged for those that the image has now. */
  quota?: Quota;
  log: Log;
}

/** What the changes in live/ work on. */
export interface WriterInternals extends Writing, Pick<WriterParts, 'file' | 'store'> {
  tables: WritableTables;
}

export class Qcow2Writer implements WritableDisk {
  readonly size: number;
  readonly store: HeaderStore;
  readonly #target: Target;
  readonly #tables: WritableTables;
  readonly #clusterSize: number;
  /** Readers share clusters and writers hold them alone, so no cluster is freed under a read. */
  readonly #locks = new RangeLock();
  #hasBegun = false;
  #writing?: Writing;
  #timer?: NodeJS.Timeout;
  /** How many changes have failed, and how many of those a flush has followed. */
  #failures = 0;
  #flushedFailures = 0;
  #closing?: Promise<void>;

  constructor(private readonly parts: WriterParts) {
    const { file, store, data = file } = parts;
    const { header } = store;
    const geometry = geometryOf(header);
    this.size = parts.size;
    this.store = store;
    this.#clusterSize = geometry.clusterSize;
    const barrier = (): Promise<void> =>
      (data === file ? file.flush() : joinAll([data.flush(), file.flush()])).catch(async (error: unknown) => {
        await this.#writing?.writeLog?.abandon();
        throw error;
      });
    const tables = (this.#tables = new WritableTables(file, geometry, () => store.header, barrier));
    this.#target = { tables, data, current: mapClusters({ ...parts, header, tables, data }) };
    parts.quota?.reclaimers.add(() => this.#giveRoomBack());
  }

  read(into: Buffer, offset: number): Promise<void> {
    return this.#locks.with(offset, offset + into.length, false, () =>
      this.#target.current.read(into, offset),
    );
  }

  findInFiles(offset: number, length: number, into: FileRange[]): boolean {
    const { current } = this.#target;
    return this.#locks.isShareable(offset, offset + length) && current.findInFiles!(offset, length, into);
  }

  extents(offset: number, length: number, shallow?: boolean): AsyncIterable<Extent> {
    return this.#target.current.extents(offset, length, shallow);
  }

  write(data: Buffer, offset: number): Promise<void> {
    const { quota } = this.parts;
    return quota ? quota.retrying(() => this.#write(data, offset)) : this.#write(data, offset);
  }

  zero(offset: number, length: number): Promise<void> {
    const { quota } = this.parts;
    return quota ? quota.retrying(() => this.#zero(offset, length)) : this.#zero(offset, length);
  }

  #write(data: Buffer, offset: number): Promise<void> {
    return this.#change(offset, data.length, async (writing) => {
      const placed = await place(this.#target, writing, data, offset);
      if (placed.entries.length > 0) await this.#apply(placed, placed.witnesses);
    });
  }

  async #zero(offset: number, length: number): Promise<void> {
    const { header } = this.store;
    const { perTable, external } = this.#tables.geometry;
    // A raw data file must read the same without the tables.
    if (external && header.autoclear & AUTOCLEAR.rawDataFile) {
      return this.#change(offset, length, () => this.#target.data.zero(offset, length));
    }
    const end = offset + length;
    const from = Math.min(end, alignUp(offset, this.#clusterSize));
    const to = end === this.size ? end : Math.max(from, alignDown(end, this.#clusterSize));
    // One part may need room that only the later parts give back.
    let refusal: unknown;
    const goOn = (error: unknown): void => {
      if (!isOverQuota(error)) throw error;
      refusal = error;
    };
    await this.#fillZeros(offset, from).catch(goOn);
    const span = perTable * this.#clusterSize;
    for (let start = from; start < to; start = alignDown(start, span) + span) {
      await this.#zeroClusters(start, Math.min(to, alignDown(start, span) + span)).catch(goOn);
    }
    await this.#fillZeros(to, end);
    if (refusal) throw refusal;
  }

  async flush(): Promise<void> {
    const dropped = await this.#tables.settle();
    // The guest's data is safe by now, so a failure here only leaks.
    if (dropped.length > 0)
      await this.#writing!.allocator.release(dropped).catch((error) => this.#report(error));
  }

  /** Flushes, and leaves the image with no reserve. Its files stay open. */
  close(): Promise<void> {
    return (this.#closing ??= this.#locks.with(BEGINNING, Infinity, true, async () => {
      clearTimeout(this.#timer);
      try {
        if (this.#writing) await this.#finish(this.#writing);
      } finally {
        await this.#writing?.writeLog?.close();
        await this.#target.current.close();
      }
    }));
  }

  /** Durably changes the header. Not while the image is being mended, which replaces it. */
  changeHeader(change: (header: Header) => Header): Promise<void> {
    return this.#locks.with(BEGINNING, 0, true, () => this.store.update(change));
  }

  keepState(changes: OverlayState): Promise<void> {
    return this.changeHeader((header) => withState(header, changes));
  }

  /** Whether readying the image for writing, which flags its enabled bitmaps, has been begun. */
  get hasBegun(): boolean {
    return this.#hasBegun;
  }

  /** Readies the image for writing. Whoever changes its structure with these must have finished before `close`. */
  async internals(): Promise<WriterInternals> {
    return {
      ...(this.#writing ?? (await this.#begin())),
      file: this.parts.file,
      store: this.store,
      tables: this.#tables,
    };
  }

  /** Releases what has been trimmed, and what a crash has leaked. */
  async #giveRoomBack(): Promise<void> {
    if (this.#closing) return;
    if (!this.#writing && needsRefcountRebuild(this.store.header)) await this.#begin();
    if (!this.#writing) return;
    await this.flush();
    // Another flush may have taken the clusters, and still be releasing them.
    await this.#writing.allocator.whileIdle(async () => {});
  }

  /** Readies the image for its first write. Mending may move tables, so no read runs meanwhile. */
  #begin(): Promise<Writing> {
    const { file, store, writeback, label, quota } = this.parts;
    this.#hasBegun = true;
    return this.#locks.with(BEGINNING, needsRefcountRebuild(store.header) ? Infinity : 0, true, async () => {
      if (this.#writing) return this.#writing;
      try {
        this.#writing = await beginWriting(file, store, writeback, quota);
        this.#tables.writeLog = this.#writing.writeLog;
        return this.#writing;
      } catch (error) {
        throw explain(error, { image: label });
      } finally {
        this.#tables.close();
      }
    });
  }

  async #finish({ allocator, tracker, writeLog }: Writing): Promise<void> {
    await this.#tables.commit();
    this.#tables.dropUnusedTables();
    await this.flush();
    await tracker.finish(allocator);
    await writeLog?.close();
    if (writeLog) await allocator.release(await writeLog.remove(this.store));
    await allocator.close();
    await this.parts.file.flush();
    if (!allocator.leaked) await markMayLeak(this.store, false);
  }

  /** Runs `work` with the range's clusters held. */
  #change(offset: number, length: number, work: (writing: Writing) => Promise<void>): Promise<void> {
    const { label } = this.parts;
    if (length === 0) return Promise.resolve();
    if (this.#closing || offset < 0 || offset + length > this.size) {
      const reason = this.#closing ? 'the image is closed' : 'a write reaches outside the disk';
      return Promise.reject(new VdmountError('EIO', reason, { image: label, offset }));
    }
    const writing = this.#writing;
    if (!writing) return this.#begin().then(() => this.#change(offset, length, work));
    const [start, end] = [alignDown(offset, this.#clusterSize), alignUp(offset + length, this.#clusterSize)];
    return this.#locks.with(start, end, true, async () => {
      try {
        if (this.#failures > this.#flushedFailures) await this.#flushFailures();
        if (this.#tables.pending > MOST_PENDING) await this.#tables.commit();
        if (this.#tables.backlog > MOST_BACKLOG) await this.flush();
        writing.tracker.note(offset, length);
        await work(writing);
      } catch (error) {
        // A refusal comes before any data or entry is written.
        if (!isOverQuota(error)) this.#failures++;
        throw explain(error, { image: label, offset });
      }
    });
  }

  /** A change that failed may have left entries that no log holds, or zeros that are not durable. None may build on them. */
  async #flushFailures(): Promise<void> {
    const failures = this.#failures;
    await this.flush();
    this.#flushedFailures = Math.max(this.#flushedFailures, failures);
  }

  /** `witnesses` show that the entries' data has arrived. With none to be had, only a sync can. */
  async #apply(changes: Changes, witnesses: Item[] | undefined): Promise<void> {
    const tables = this.#tables;
    const { writeLog } = tables;
    const record = writeLog && witnesses?.concat(await tables.itemsFor(changes));
    tables.defer(changes);
    const isKept = this.parts.writeback || (record && (await writeLog.append(record)));
    if (!isKept) return tables.commit();
    if (writeLog?.isHalfFull && !tables.isCommitting) this.#commitBehind();
    this.#timer ??= setTimeout(() => this.#commitBehind(), COMMIT_DELAY_MS);
  }

  #commitBehind(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    // What fails here stays pending, so the next flush tries again and reports it to the writer.
    this.#tables.commit().catch((error) => this.#report(error));
  }

  async #fillZeros(start: number, end: number): Promise<void> {
    if (start < end && !(await knownZero(this, start, end - start)))
      await writeZeros(this, start, end - start);
  }

  /** Zeroes whole clusters within one L2 table. */
  async #zeroClusters(start: number, end: number): Promise<void> {
    const tables = this.#tables;
    const { geometry } = tables;
    const parentSize = this.parts.rebasing ? this.size : (this.parts.parent?.size ?? 0);
    // Version 2 can hide a parent only behind real zeros.
    const from = geometry.zeroFlag
      ? start
      : Math.max(start, Math.min(end, alignUp(parentSize, this.#clusterSize)));
    await writeZeros(this, start, from - start);
    const zero = geometry.zeroFlag ? zeroEntry(geometry) : UNMAPPED;
    await this.#change(from, end - from, async (writing) => {
      const first = from / this.#clusterSize;
      if (from >= parentSize && (await tables.table(first)).host === 0) return;
      const changes: Changes = { entries: [], replaced: [], dropped: [] };
      for (let cluster = first; cluster * this.#clusterSize < end; cluster++) {
        const old = await tables.entry(cluster);
        const empty = old.host === 0 && !old.copied;
        if (empty && (old.zero === zero.zero || cluster * this.#clusterSize >= parentSize)) continue;
        changes.entries.push([cluster, zero]);
        changes.replaced.push(old);
        changes.dropped.push(...clustersOf(old, geometry));
      }
      if (changes.entries.length === 0) return;
      for (const cluster of changes.dropped) writing.guard.check(cluster, 'data');
      await tables.own(first, writing);
      await this.#apply(changes, []);
    });
  }

  #report(error: unknown): void {
    this.parts.log.error({ event: 'error' }, explain(error, { image: this.parts.label }).message);
  }
}

export interface WriterOptions extends Partial<Pick<WriterParts, 'writeback' | 'rebasing' | 'quota'>> {
  /** Opens the external data file, by its path relative to the image. */
  openData(path: string): Promise<WritableDisk>;
}

/** `file` is `opener.file`, with its means to write. */
export async function openWriter(
  opener: Opener,
  file: ResizableDisk,
  { writeback = false, rebasing, quota, openData }: WriterOptions,
): Promise<Image & { disk: Qcow2Writer }> {
  const store = await openForChanges(file);
  const { header } = store;
  if (hasFeature(header, 'corrupt')) {
    throw new VdmountError(
      'EROFS',
      'the image is marked as corrupt, so it opens read-only; run vdmount check -r all',
    );
  }
  const data = await openDataFile(header, openData);
  const image = await describeImage(opener, header);
  const { label, log } = opener;
  const parent = image.parent?.disk;
  if (quota && data) throw unsupported('--overlay-limit cannot bound an overlay that has a data file');
  quota?.charge(await bytesInUse(file, header));
  return {
    ...image,
    disk: new Qcow2Writer({
      label,
      size: image.size,
      file,
      store,
      data,
      parent,
      writeback,
      rebasing,
      quota,
      log,
    }),
  };
}
