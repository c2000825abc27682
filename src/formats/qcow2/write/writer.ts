// A qcow2 as a writable disk. docs/architecture.md gives the reasoning behind the order of writes.
//
// Writing through, an acknowledged write has its entries in the file. With `writeback` they wait in
// memory for the next commit, which shares one sync among them all.
import type { Disk, Extent, ResizableDisk, WritableDisk } from '../../../disk/disk.js';
import { explain, VdmountError } from '../../../base/error.js';
import { joinAll, knownZero, writeZeros } from '../../../disk/io.js';
import { RangeLock } from '../../../disk/range-lock.js';
import type { Log } from '../../../base/report.js';
import { alignDown, alignUp } from '../../../base/units.js';
import type { Image, Opener, OverlayState } from '../../format.js';
import { beginWriting, needsRefcountRebuild } from './begin.js';
import { clustersOf, UNMAPPED, zeroEntry } from '../metadata/entry.js';
import { HeaderStore } from '../metadata/header-store.js';
import { geometryOf, hasFeature, readHeader, type Header } from '../metadata/header.js';
import { describeImage, openDataFile } from '../index.js';
import { AUTOCLEAR } from '../layout.js';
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
  readonly #barrier: () => Promise<void>;
  #hasBegun = false;
  #writing?: Writing;
  #timer?: NodeJS.Timeout;
  #closing?: Promise<void>;

  constructor(private readonly parts: WriterParts) {
    const { file, store, data = file } = parts;
    const { header } = store;
    const geometry = geometryOf(header);
    this.size = parts.size;
    this.store = store;
    this.#clusterSize = geometry.clusterSize;
    this.#barrier = () => (data === file ? file.flush() : joinAll([data.flush(), file.flush()]));
    const tables = (this.#tables = new WritableTables(
      file,
      geometry,
      () => store.header,
      this.#barrier,
      parts.writeback,
    ));
    this.#target = { tables, data, current: mapClusters({ ...parts, header, tables, data }) };
  }

  read(into: Buffer, offset: number): Promise<void> {
    return this.#locks.with(offset, offset + into.length, false, () =>
      this.#target.current.read(into, offset),
    );
  }

  extents(offset: number, length: number): AsyncIterable<Extent> {
    return this.#target.current.extents(offset, length);
  }

  write(data: Buffer, offset: number): Promise<void> {
    return this.#change(offset, data.length, async (writing) => {
      const placed = await place(this.#target, writing, data, offset);
      if (placed.entries.length === 0) return;
      if (!this.parts.writeback) {
        const risky =
          placed.risky || (placed.hidesParent && (await this.#parentHasData(offset, data.length)));
        if (risky) await this.#barrier();
      }
      await this.#apply(placed);
    });
  }

  async zero(offset: number, length: number): Promise<void> {
    const { header } = this.store;
    const { perTable, external } = this.#tables.geometry;
    // A raw data file must read the same without the tables.
    if (external && header.autoclear & AUTOCLEAR.rawDataFile) {
      return this.#change(offset, length, () => this.#target.data.zero(offset, length));
    }
    const end = offset + length;
    const from = Math.min(end, alignUp(offset, this.#clusterSize));
    const to = end === this.size ? end : Math.max(from, alignDown(end, this.#clusterSize));
    await this.#fillZeros(offset, from);
    const span = perTable * this.#clusterSize;
    for (let start = from; start < to; start = alignDown(start, span) + span) {
      await this.#zeroClusters(start, Math.min(to, alignDown(start, span) + span));
    }
    await this.#fillZeros(to, end);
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

  /** Readies the image for its first write. Mending may move tables, so no read runs meanwhile. */
  #begin(): Promise<Writing> {
    const { file, store, writeback, label } = this.parts;
    this.#hasBegun = true;
    return this.#locks.with(BEGINNING, needsRefcountRebuild(store.header) ? Infinity : 0, true, async () => {
      if (this.#writing) return this.#writing;
      try {
        return (this.#writing = await beginWriting(file, store, !writeback));
      } catch (error) {
        throw explain(error, { image: label });
      } finally {
        this.#tables.close();
      }
    });
  }

  async #finish({ allocator, tracker }: Writing): Promise<void> {
    await this.#tables.commit();
    this.#tables.dropUnusedTables();
    await this.flush();
    await tracker.finish(allocator);
    await allocator.close();
    await this.parts.file.flush();
    if (!allocator.leaked) await markMayLeak(this.store, false);
  }

  /** Runs `work` with the range's clusters held. */
  #change(offset: number, length: number, work: (writing: Writing) => Promise<void>): Promise<void> {
    const { label, writeback } = this.parts;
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
        // Writing through, an entry is pending only because storing it failed. It must not be built upon.
        if (this.#tables.pending > (writeback ? MOST_PENDING : 0)) await this.#tables.commit();
        if (this.#tables.backlog > MOST_BACKLOG) await this.flush();
        writing.tracker.note(offset, length);
        await work(writing);
      } catch (error) {
        throw explain(error, { image: label, offset });
      }
    });
  }

  async #apply(changes: Changes): Promise<void> {
    if (!this.parts.writeback) return this.#tables.storeNow(changes);
    this.#tables.defer(changes);
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      // What fails here stays pending, so the next flush tries again and reports it to the writer.
      this.#tables.commit().catch((error) => this.#report(error));
    }, COMMIT_DELAY_MS);
  }

  async #parentHasData(offset: number, length: number): Promise<boolean> {
    const { parent } = this.parts;
    if (!parent || offset >= parent.size) return false;
    return !(await knownZero(parent, offset, Math.min(length, parent.size - offset)).catch(() => false));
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
      const changes: Changes = { entries: [], dropped: [] };
      for (let cluster = first; cluster * this.#clusterSize < end; cluster++) {
        const old = await tables.entry(cluster);
        const empty = old.host === 0 && !old.copied;
        if (empty && (old.zero === zero.zero || cluster * this.#clusterSize >= parentSize)) continue;
        changes.entries.push([cluster, zero]);
        changes.dropped.push(...clustersOf(old, geometry));
      }
      if (changes.entries.length === 0) return;
      for (const cluster of changes.dropped) writing.guard.check(cluster, 'data');
      await tables.own(first, writing);
      await this.#apply(changes);
    });
  }

  #report(error: unknown): void {
    this.parts.log.error({ event: 'error' }, explain(error, { image: this.parts.label }).message);
  }
}

export interface WriterOptions extends Partial<Pick<WriterParts, 'writeback' | 'rebasing'>> {
  /** Opens the external data file, by its path relative to the image. */
  openData(path: string): Promise<WritableDisk>;
}

/** `file` is `opener.file`, with its means to write. */
export async function openWriter(
  opener: Opener,
  file: ResizableDisk,
  { writeback = false, rebasing, openData }: WriterOptions,
): Promise<Image & { disk: Qcow2Writer }> {
  const { header, bytes } = await readHeader(file);
  if (hasFeature(header, 'corrupt')) {
    throw new VdmountError(
      'EROFS',
      'the image is marked as corrupt, so it opens read-only; run vdmount check -r all',
    );
  }
  const data = await openDataFile(header, openData);
  const image = await describeImage(opener, header);
  const { label, log } = opener;
  const store = new HeaderStore(file, header, bytes);
  const parent = image.parent?.disk;
  return {
    ...image,
    disk: new Qcow2Writer({ label, size: image.size, file, store, data, parent, writeback, rebasing, log }),
  };
}
