// Every piece of metadata in an image, found by walking from the header.
import type { Disk } from '../../../disk/disk.js';
import { damaged } from '../../../base/error.js';
import { readBytes } from '../../../disk/io.js';
import { bitmapDirectory, readBitmaps, readBitmapTable, type Bitmap } from './bitmaps.js';
import { readPointer } from './entry.js';
import type { Header } from './header.js';
import { POINTER_SIZE } from '../layout.js';
import type { RefTable } from './refcount-layout.js';
import { readSnapshots } from './snapshots.js';
import type { L1 } from '../read/tables.js';

export interface Structure {
  what:
    | 'header'
    | 'L1 table'
    | 'L2 table'
    | 'snapshot table'
    | 'refcount table'
    | 'refcount block'
    | 'bitmap directory'
    | 'bitmap table'
    | 'bitmap'
    | 'write log'
    | 'new table';
  offset: number;
  length: number;
}

/** Why no structure can be where this one is said to be, if so. */
export function whyMisplaced(
  { what, offset, length }: Structure,
  file: Disk,
  clusterSize: number,
): string | undefined {
  if (offset % clusterSize !== 0) return `the ${what} at ${offset} is not aligned`;
  return offset + length > file.size ? `the ${what} at ${offset} is past the end of the file` : undefined;
}

export function readL1(file: Disk, { l1Offset, l1Entries }: L1): Promise<Buffer> {
  return readBytes(file, l1Offset, l1Entries * POINTER_SIZE, 'an L1 table');
}

async function* mappingTables(file: Disk, l1: L1, clusterSize: number): AsyncIterable<Structure> {
  const length = l1.l1Entries * POINTER_SIZE;
  if (length === 0) return;
  yield { what: 'L1 table', offset: l1.l1Offset, length };
  const table = await readL1(file, l1);
  for (let at = 0; at < length; at += POINTER_SIZE) {
    const { host } = readPointer(table, at);
    if (host !== 0) yield { what: 'L2 table', offset: host, length: clusterSize };
  }
}

export async function* bitmapStructures(
  file: Disk,
  bitmap: Bitmap,
  clusterSize: number,
): AsyncIterable<Structure> {
  yield { what: 'bitmap table', offset: bitmap.tableOffset, length: bitmap.tableEntries * POINTER_SIZE };
  for (const { host } of await readBitmapTable(file, bitmap, clusterSize)) {
    if (host !== 0) yield { what: 'bitmap', offset: host, length: clusterSize };
  }
}

/** All but the refcounts. An L2 table comes once for each L1 table that points to it. */
export async function* structuresOf(file: Disk, header: Header): AsyncIterable<Structure> {
  const clusterSize = 1 << header.clusterBits;
  yield { what: 'header', offset: 0, length: 1 };
  const { snapshots, length } = await readSnapshots(file, header);
  if (length > 0) yield { what: 'snapshot table', offset: header.snapshotsOffset, length };
  const bitmaps = await readBitmaps(file, header);
  const entries = [header, ...snapshots].reduce((sum, { l1Entries }) => sum + l1Entries, 0);
  // Tables that overlap could otherwise make this walk thousands of times longer than the file.
  if (bitmaps.reduce((sum, { tableEntries }) => sum + tableEntries, entries) * POINTER_SIZE > file.size) {
    throw damaged('its tables are larger than the file');
  }
  for (const l1 of [header, ...snapshots]) yield* mappingTables(file, l1, clusterSize);
  const directory = bitmapDirectory(header);
  if (directory) yield { what: 'bitmap directory', offset: directory.offset, length: directory.length };
  for (const bitmap of bitmaps) yield* bitmapStructures(file, bitmap, clusterSize);
}

export function refcountStructures(table: RefTable, clusterSize: number): Structure[] {
  return [
    { what: 'refcount table', offset: table.refTableOffset, length: table.refTableClusters * clusterSize },
    ...table.blocks
      .filter(Boolean)
      .map((offset) => ({ what: 'refcount block', offset, length: clusterSize }) as const),
  ];
}
