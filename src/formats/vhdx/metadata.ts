// From the start of the file to the disk's parameters: header, region table, metadata items.
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { KiB, SECTOR } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { guidText } from '../../base/guid.js';
import * as layout from './layout.js';

type ItemName = keyof typeof layout.ITEMS;

interface Region {
  offset: number;
  length: number;
}

export interface Regions {
  blocks: Region;
  metadata: Region;
  /** Everything that is not a block. */
  taken: Region[];
  /** Whether one of the table's two copies is damaged. */
  copyDamaged: boolean;
}

export interface Metadata {
  size: number;
  blockSize: number;
  sectorSize: number;
  physicalSectorSize: number;
  diskId: string;
  fixed: boolean;
  /** Set if the image has a parent. */
  locator?: Buffer;
}

/** The copies of a structure whose checksum is right. There is at least one. */
async function intactCopies(
  file: Disk,
  offsets: number[],
  size: number,
  magic: string,
  what: string,
): Promise<Buffer[]> {
  const copies = await Promise.all(offsets.map((offset) => readBytes(file, offset, size, `the ${what}`)));
  const sound = copies.filter((bytes) => layout.hasValidChecksum(bytes, magic));
  if (sound.length === 0) throw damaged(`both copies of the ${what} are damaged`);
  return sound;
}

export async function readHeader(file: Disk): Promise<layout.Header> {
  const copies = await intactCopies(file, layout.HEADER_OFFSETS, layout.HEADER_SIZE, 'head', 'VHDX header');
  const sequenceOf = (bytes: Buffer): bigint => bytes.readBigUInt64LE(layout.HEADER.offsetOf('sequence'));
  const [current, older] = copies.sort((a, b) => Number(sequenceOf(b) - sequenceOf(a)));
  // Disk2vhd writes the same header twice.
  if (older && sequenceOf(older) === sequenceOf(current!) && !older.equals(current!)) {
    throw damaged('the two VHDX headers differ, and neither is the newer');
  }
  const header = layout.HEADER.read(current!);
  if (header.version !== 1)
    throw unsupported(`VHDX version ${header.version} is not supported, only version 1`);
  return header;
}

function entriesOf<T>(
  table: Buffer,
  start: number,
  count: number,
  entry: { size: number; read(bytes: Buffer, at: number): T },
): T[] {
  if (count > layout.MAX_TABLE_ENTRIES) throw damaged(`a table claims ${count} entries`);
  return Array.from({ length: count }, (_, index) => entry.read(table, start + index * entry.size));
}

function overlap(regions: Region[]): boolean {
  const sorted = regions.filter(({ length }) => length > 0).sort((a, b) => a.offset - b.offset);
  return sorted.slice(1).some(({ offset }, index) => offset < sorted[index]!.offset + sorted[index]!.length);
}

export async function readRegions(file: Disk, header: layout.Header): Promise<Regions> {
  const { ALIGNMENT, REGION, REGION_TABLE, REGIONS } = layout;
  const tables = await intactCopies(
    file,
    layout.REGION_TABLE_OFFSETS,
    layout.TABLE_SIZE,
    'regi',
    'region table',
  );
  const regions = entriesOf(tables[0]!, REGION_TABLE.size, REGION_TABLE.read(tables[0]!).count, REGION);
  for (const { guid, flags, offset, length } of regions) {
    if (flags & layout.REGION_REQUIRED && !Object.values(REGIONS).includes(guidText(guid))) {
      throw unsupported(`the image needs the unknown region ${guidText(guid)}`);
    }
    if (offset % ALIGNMENT !== 0 || length % ALIGNMENT !== 0) throw damaged('a region is not aligned');
  }
  const log = { offset: header.logOffset, length: header.logLength };
  const taken = [{ offset: 0, length: ALIGNMENT }, log, ...regions];
  if (overlap(taken)) throw damaged('regions of the file overlap');
  const find = (name: keyof typeof REGIONS): Region => {
    const found = regions.filter(({ guid }) => guidText(guid) === REGIONS[name]);
    if (found.length !== 1) throw damaged(`the region table lists ${found.length} regions for the ${name}`);
    return found[0]!;
  };
  return { blocks: find('blocks'), metadata: find('metadata'), taken, copyDamaged: tables.length === 1 };
}

/** Reads the metadata table, and returns a function that reads one item. */
async function itemsOf(file: Disk, region: Region): Promise<(name: ItemName) => Promise<Buffer>> {
  const { ITEM, ITEM_FLAG, ITEMS, METADATA_TABLE, TABLE_SIZE } = layout;
  const table = await readBytes(file, region.offset, TABLE_SIZE, 'the metadata table');
  if (!hasMagic(table, 'metadata')) throw damaged('the metadata table is damaged');
  const items = new Map<string, Region>();
  const listed = entriesOf(table, METADATA_TABLE.size, METADATA_TABLE.read(table).count, ITEM);
  for (const item of listed) {
    const guid = guidText(item.guid);
    if (items.has(guid) && !(item.flags & ITEM_FLAG.user))
      throw damaged(`the metadata item ${guid} is listed twice`);
    if (Object.values(ITEMS).includes(guid) && !(item.flags & ITEM_FLAG.user)) items.set(guid, item);
    else if (item.flags & ITEM_FLAG.required)
      throw unsupported(`the image needs the unknown metadata item ${guid}`);
  }
  if (overlap(listed)) throw damaged('metadata items overlap');
  return (name) => {
    const item = items.get(ITEMS[name]);
    if (!item) throw damaged(`the metadata lacks the ${name}`);
    const { offset, length } = item;
    if (offset < TABLE_SIZE || length > layout.MAX_ITEM_SIZE || offset + length > region.length) {
      throw damaged(`the metadata item for the ${name} is out of bounds`);
    }
    return readBytes(file, region.offset + offset, length, `the ${name}`);
  };
}

export const isBlockSize = (size: number): boolean =>
  size >= layout.ALIGNMENT && size <= layout.MAX_BLOCK_SIZE && (size & (size - 1)) === 0;

export const isSectorSize = (size: number): boolean => size === SECTOR || size === 4 * KiB;

export async function readMetadata(file: Disk, region: Region): Promise<Metadata> {
  const item = await itemsOf(file, region);
  const { blockSize, flags } = layout.FILE_PARAMETERS.read(await item('file parameters'));
  const { size } = layout.DISK_SIZE.read(await item('disk size'));
  const sectorSize = layout.SECTOR_SIZE.read(await item('logical sector size')).size;
  if (!isBlockSize(blockSize)) throw damaged(`the block size ${blockSize} is not valid`);
  if (!isSectorSize(sectorSize)) throw damaged(`the sector size ${sectorSize} is not valid`);
  if (size > layout.MAX_SIZE || size % sectorSize !== 0) throw damaged(`the disk size ${size} is not valid`);
  return {
    size,
    blockSize,
    sectorSize,
    physicalSectorSize: layout.SECTOR_SIZE.read(await item('physical sector size')).size,
    diskId: guidText(layout.DISK_ID.read(await item('disk ID')).guid),
    fixed: (flags & layout.FILE_FLAG.fixed) !== 0,
    locator: flags & layout.FILE_FLAG.hasParent ? await item('parent locator') : undefined,
  };
}
