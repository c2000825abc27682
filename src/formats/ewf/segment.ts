// What the two versions of EWF have in common. Damage is returned or noted and never thrown where
// reading can go on, so that it cannot be mistaken for a source's failure.
import type { Codec } from '../../disk/packed/codec.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { formatSize } from '../../base/units.js';
import type { Evidence } from '../format.js';
import { MAX_CHUNK_SIZE, MAX_TABLE_BYTES } from './layout.js';

export interface Segment {
  /** Its file name, fit for a message. */
  name: string;
  file: Disk;
  /** Its first bytes. */
  header: Buffer;
  /** Set if its first bytes are lost, and `header` stands in for them. */
  headless?: boolean;
  /** Set if the caller wants all that can be proved, however long the search takes. */
  salvaging: boolean;
  /** Tells of damage to this segment that does not stop the image from opening. */
  note(damage: string): void;
}

/** How a segment fits into a set. */
export interface Membership {
  /** Nothing if the segment's end is damaged. */
  ending?: 'next' | 'done';
  /** What must be as in the first segment. A value that a later segment leaves out is not compared. */
  identity: Record<string, string | number | undefined>;
}

export interface Geometry {
  /** Zero, with `chunks`, if the acquisition ended before it was recorded. */
  size: number;
  sectorSize: number;
  chunkSize: number;
  /** How many the tables list. */
  chunks: number;
  /** Set if no checksum follows the tables' entries. */
  bareTables?: boolean;
}

export interface Media extends Geometry {
  variant: string;
  facts: [name: string, value: string][];
  evidence: Evidence;
}

/** A table that has been found but not read. There are many, so this is plain data. */
export interface Table {
  segment: Segment;
  /** The number of its first chunk. Version 1 does not record it. */
  first?: number;
  count: number;
  /** Where its section starts and ends. */
  at: number;
  end: number;
  base: number;
  /** Where the section with its second copy starts. */
  mirror?: number;
  /** Where its first chunk starts, if that is known without its entries. */
  chunksAt?: number;
  /** Its entries, if it is no section but was made from the chunks themselves. */
  carved?: Buffer;
}

export interface TableBatch {
  tables: Table[];
  more?: TableSearch;
  /** Why the search ends early. An unknown number of chunks is lost here. */
  broken?: string;
  /** Goes on beyond the damage. */
  resume?: TableSearch;
}

/** Finds a segment's next tables. It can be called again if the source fails. */
export type TableSearch = () => Promise<TableBatch>;

export type Chunk = { at: number; storedLength: number; codec: Codec } | 'zero';

export interface Entries {
  byteLength: number;
  /** How many are known: fewer than the table's count if it is damaged. */
  count: number;
  chunk?: (index: number) => Chunk;
}

export interface Version {
  segmentNumber(header: Buffer): number;
  /** A header for a file that has lost its own, if the rest shows it to be a segment of this version. */
  standInHeader(segment: Segment, number: number): Promise<Buffer | undefined>;
  inspect(segment: Segment): Promise<Membership>;
  describe(segments: Segment[]): Promise<Media>;
  searchTables(segment: Segment, geometry: Geometry): TableSearch;
  loadTable(table: Table, geometry: Geometry): Promise<Entries>;
}

export const SALVAGE_ADVICE = 'To read what is there, mount it with --on-corrupt zero';

/** The most that a chunk takes up when compressing it has made it larger. */
export function maxStoredChunkSize(chunkSize: number): number {
  return chunkSize + Math.ceil(chunkSize / 4) + 1024;
}

export function checkTableSize({ name }: Segment, bytes: number): void {
  if (bytes > MAX_TABLE_BYTES) {
    throw unsupported(`${name} has a chunk table over the limit of ${formatSize(MAX_TABLE_BYTES)}`);
  }
}

export function geometryOf(recorded: {
  sectors: number;
  sectorSize: number;
  sectorsPerChunk: number;
  chunks: number;
  mediaType?: string;
}): Geometry {
  const { sectors, sectorSize, sectorsPerChunk } = recorded;
  if (recorded.mediaType === 'logical')
    throw unsupported('this is logical evidence: it holds files, not a disk');
  const [size, chunkSize] = [sectors * sectorSize, sectorsPerChunk * sectorSize];
  if (!(chunkSize > 0)) throw damaged('its sector size or chunk size is missing');
  if (chunkSize > MAX_CHUNK_SIZE) {
    throw unsupported(
      `its chunks of ${formatSize(chunkSize)} are over the limit of ${formatSize(MAX_CHUNK_SIZE)}`,
    );
  }
  if (!Number.isSafeInteger(size)) throw damaged(`its size is impossibly large (${sectors} sectors)`);
  if (size === 0) return { size, sectorSize, chunkSize, chunks: 0 };
  const chunks = recorded.chunks || Math.ceil(size / chunkSize);
  if (!(Number.isSafeInteger(chunks) && chunks * chunkSize >= size)) {
    throw damaged(`its ${chunks} chunks cannot hold its ${sectors} sectors`);
  }
  return { size, sectorSize, chunkSize, chunks };
}
