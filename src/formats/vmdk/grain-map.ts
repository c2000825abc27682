// All sparse extents map alike: a directory points to tables, and tables point to grains.
import type { LostRun, Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import type { PackedBlock } from '../../disk/packed/index.js';
import { TableCache } from '../../disk/table-cache.js';
import { KiB } from '../../base/units.js';
import { MAX_DISK_SIZE, MAX_GRAIN_BYTES, MAX_TABLE_ENTRIES } from './layout.js';

const DIRECTORY_PAGE = 16 * KiB;
/** How much of a table is searched for the grain that follows a compressed one. */
const LOOK_AHEAD = 2 * KiB;

/** What an entry says: a byte offset in the file, that nothing is stored, or nonsense. */
export type Place = number | 'zero' | 'parent' | 'lost';
export type Answer = Run | LostRun;

/** What one kind of sparse extent's header says. All in bytes. */
export interface Sparse {
  capacity: number;
  grainSize: number;
  tableEntries: number;
  entryBytes: number;
  directoryAt: number;
  /** Where the header states it. */
  directoryEntries?: number;
  table(directory: Buffer, at: number): Place;
  grain(table: Buffer, at: number): Place;
  /** Set if grains are compressed. `next` is where a later grain lies, if one is known. */
  pack?(offset: number, at: number, next?: number): PackedBlock;
  /** Set if QEMU refuses or misreads this extent. */
  qemuIncompatible?: boolean;
}

function checkedDirectoryBytes(file: Disk, sparse: Sparse): number {
  const { capacity, grainSize, tableEntries, entryBytes, directoryAt } = sparse;
  if (capacity > MAX_DISK_SIZE) throw damaged(`the capacity is impossibly large (${capacity} bytes)`);
  if (grainSize === 0 || grainSize > MAX_GRAIN_BYTES)
    throw damaged(`the grain size is invalid (${grainSize} bytes)`);
  if (tableEntries === 0 || tableEntries > MAX_TABLE_ENTRIES) {
    throw damaged(`the grain tables have an invalid size (${tableEntries} entries)`);
  }
  const entries = Math.ceil(capacity / grainSize / tableEntries);
  if (entries > (sparse.directoryEntries ?? entries))
    throw damaged('the grain directory is too small for the disk');
  if (directoryAt === 0) throw damaged('the header points to no grain directory');
  if (directoryAt + entries * entryBytes > file.size) {
    throw damaged('the grain directory lies past the end of the file, which may be truncated');
  }
  return entries * entryBytes;
}

export class GrainMap {
  readonly #directoryBytes: number;
  /** How much of the disk one table maps. */
  readonly #span: number;
  /** Made on first use: a disk can have tens of thousands of extents. Tables go by their place in the file. */
  #caches?: { directory: TableCache; tables: TableCache };

  constructor(
    private readonly file: Disk,
    readonly sparse: Sparse,
  ) {
    this.#directoryBytes = checkedDirectoryBytes(file, sparse);
    this.#span = sparse.grainSize * sparse.tableEntries;
  }

  /** `offset` counts from the extent's start. The run may reach past the extent's end. */
  locate(offset: number, length: number): Answer | Promise<Answer> {
    const { sparse } = this;
    const { directory, tables } = (this.#caches ??= this.#newCaches());
    const entry = Math.floor(offset / this.#span) * sparse.entryBytes;
    const skip = offset % this.#span;
    let at = entry % DIRECTORY_PAGE;
    return directory.with(entry - at, (page) => {
      const place = sparse.table(page, at);
      let covered = this.#span - skip;
      if (place === 'lost')
        return { kind: place, length: covered, reason: 'an entry of the grain directory is invalid' };
      if (typeof place === 'number') {
        if (place + sparse.tableEntries * sparse.entryBytes <= this.file.size) {
          return tables.with(place, (table) => this.#inTable(table, offset, length));
        }
        const reason = 'a grain table lies past the end of the file, which may be truncated';
        return { kind: 'lost', length: covered, reason };
      }
      while (
        covered < length &&
        (at += sparse.entryBytes) < page.length &&
        sparse.table(page, at) === place
      ) {
        covered += this.#span;
      }
      return { kind: place, length: covered };
    });
  }

  close(): void {
    this.#caches?.directory.clear();
    this.#caches?.tables.clear();
  }

  #newCaches(): { directory: TableCache; tables: TableCache } {
    const { file, sparse } = this;
    return {
      directory: new TableCache((start) => {
        const length = Math.min(DIRECTORY_PAGE, this.#directoryBytes - start);
        return readBytes(file, sparse.directoryAt + start, length, 'the grain directory');
      }),
      tables: new TableCache((at) =>
        readBytes(file, at, sparse.tableEntries * sparse.entryBytes, 'a grain table'),
      ),
    };
  }

  #inTable(table: Buffer, offset: number, length: number): Answer {
    const { sparse, file } = this;
    const { grainSize, entryBytes } = sparse;
    const skip = offset % grainSize;
    let at = Math.floor((offset % this.#span) / grainSize) * entryBytes;
    const place = sparse.grain(table, at);
    let covered = grainSize - skip;
    if (place === 'lost')
      return { kind: place, length: covered, reason: 'an entry of a grain table is invalid' };
    if (typeof place === 'number' && sparse.pack) {
      const block = sparse.pack(offset - skip, place, this.#storedAfter(table, at, place));
      return { kind: 'packed', length: covered, block, skip };
    }
    while (covered < length && (at += entryBytes) < table.length) {
      if (sparse.grain(table, at) !== (typeof place === 'number' ? place + skip + covered : place)) break;
      covered += grainSize;
    }
    if (typeof place === 'number') return { kind: 'stored', length: covered, file, at: place + skip };
    return { kind: place, length: covered };
  }

  #storedAfter(table: Buffer, at: number, place: number): number | undefined {
    const end = Math.min(table.length, at + LOOK_AHEAD);
    while ((at += this.sparse.entryBytes) < end) {
      const next = this.sparse.grain(table, at);
      if (typeof next === 'number' && next > place) return next;
    }
    return undefined;
  }
}
