// The map of a volume that is encrypted as it is written ("used space only"). The volume is cut into regions, each
// with a bit for every chunk that is encrypted, and a log that names the chunk being converted.
import { crc32 } from 'node:zlib';
import { damaged, throwIfServerFailed } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { alignUp, KiB, MiB } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import type { Range } from '../../disk/salvage.js';
import { hasMagic } from '../../disk/sample.js';
import { offsetsIn, type Metadata } from './metadata.js';

const MAX_INDEX = 64 * KiB;
/** For all regions together. Windows needs a few KiB for each TiB. */
const MAX_BITMAPS = 32 * MiB;

const INDEX = struct('LE', {
  headerLength: [8, 'u16'],
  length: [10, 'u16'],
  chunkSize: [20, 'u32'],
  logSize: [24, 'u32'],
  logHalf: [28, 'u32'],
  regions: [32, 'u32'],
  crc: [36, 'u32'],
});
const REGION = struct('LE', {
  length: [12, 'u32'],
  start: [20, 'u64'],
  size: [28, 'u64'],
  logAt: [36, 'u64'],
  firstBitmapAt: [44, 'u32'],
  secondBitmapAt: [48, 'u32'],
  crc: [56, 'u32'],
});
const BITMAP = struct('LE', {
  length: [12, 'u32'],
  chunks: [16, 'u32'],
  sequence: [20, 'big'],
  crc: [32, 'u32'],
});
const LOG_SIGNATURE = 'OLRDHEVF';
const LOG_ENTRY = struct('LE', { sequence: [4, 'big'], chunkAt: [12, 'big'] });

export interface Region extends Range {
  /** Nothing if it is lost. */
  bitmap?: Buffer;
}

export interface UsedSpaceMap {
  chunkSize: number;
  /** In order, and apart. */
  regions: Region[];
  /** Chunks whose conversion was cut short. */
  converting: Range[];
  /** Where the map itself is. */
  reserved: Range[];
}

/** The checksum counts its own field as zeros. */
function isSound(record: Buffer, signature: string, crcAt: number): boolean {
  if (!hasMagic(record, signature) || record.length < crcAt + 4) return false;
  return crc32(Buffer.from(record).fill(0, crcAt, crcAt + 4)) === record.readUInt32LE(crcAt);
}

function newest<T extends { sequence: bigint }>(records: T[]): T | undefined {
  return records.toSorted((one, other) => Number(other.sequence - one.sequence))[0];
}

/** The two are written in turn. If one is unsound it may have been the newer, so the other proves nothing. */
function currentBitmap(block: Buffer, offsets: number[], chunks: number): Buffer | undefined {
  const sound = offsets.flatMap((at) => {
    const header = BITMAP.read(block, at);
    const record = block.subarray(at, at + header.length);
    const bits = record.subarray(BITMAP.size);
    const isWhole = Math.min(header.chunks, 8 * bits.length) >= chunks;
    return isWhole && isSound(record, 'FVE-EOWBR\0', BITMAP.offsetOf('crc')) ? { ...header, bits } : [];
  });
  return sound.length === offsets.length ? newest(sound)!.bits : undefined;
}

/** Each half of a log has an entry in its second sector. The newer names the chunk being converted, or offset 0. */
async function chunkInLog(disk: Disk, logAt: number, half: number, sectorSize: number): Promise<number> {
  if (!hasMagic(await readBytes(disk, logAt, sectorSize, 'a log'), LOG_SIGNATURE)) throw damaged('no log');
  const entries = [];
  for (const at of [logAt, logAt + half])
    entries.push(LOG_ENTRY.read(await readBytes(disk, at + sectorSize, LOG_ENTRY.size, 'a log')));
  return Number(newest(entries)!.chunkAt);
}

async function readFrom(disk: Disk, offset: number, metadata: Metadata): Promise<UsedSpaceMap> {
  const { sectorSize, mapOffsets = [] } = metadata;
  const bytes = await readBytes(disk, offset, Math.min(MAX_INDEX, disk.size - offset), 'the map');
  const { headerLength, length, chunkSize, logSize, logHalf, regions } = INDEX.read(bytes);
  if (!isSound(bytes.subarray(0, length), 'FVE-EOW\0', INDEX.offsetOf('crc'))) throw damaged('no map');
  if (headerLength + 8 * regions > length || chunkSize === 0 || chunkSize % sectorSize !== 0)
    throw damaged('the map makes no sense');
  const reserved = mapOffsets.map((at) => ({ offset: at, length: alignUp(length, sectorSize) }));
  const map: UsedSpaceMap = { chunkSize, regions: [], converting: [], reserved };
  let room = MAX_BITMAPS;

  async function addRegion(at: number): Promise<void> {
    const header = REGION.read(await readBytes(disk, at, REGION.size, 'a region'));
    const { start, size, logAt, firstBitmapAt, secondBitmapAt } = header;
    if (header.length > room || start % sectorSize !== 0 || size % sectorSize !== 0) return;
    room -= header.length;
    const block = await readBytes(disk, at, header.length, 'a region');
    if (!isSound(block.subarray(0, firstBitmapAt), 'FVE-EOWBM\0', REGION.offsetOf('crc'))) return;
    reserved.push({ offset: at, length: header.length }, { offset: logAt, length: logSize });
    const bitmap = currentBitmap(block, [firstBitmapAt, secondBitmapAt], Math.ceil(size / chunkSize));
    const chunkAt = await chunkInLog(disk, logAt, logHalf, sectorSize);
    if (chunkAt > 0 && chunkAt >= start && chunkAt < start + size)
      map.converting.push({ offset: chunkAt, length: Math.min(chunkSize, start + size - chunkAt) });
    map.regions.push({ offset: start, length: size, bitmap });
  }

  for (const at of offsetsIn(bytes, headerLength, regions)) await addRegion(at).catch(throwIfServerFailed);
  map.regions.sort((one, other) => one.offset - other.offset);
  const overlaps = ({ offset, length }: Region, index: number): boolean =>
    offset + length > (map.regions[index + 1]?.offset ?? Infinity);
  if (map.regions.some(overlaps)) throw damaged('regions of the map overlap');
  return map;
}

/** A region that is damaged is left out, or has no bitmap. If both copies of the index are, there are no regions. */
export async function readUsedSpaceMap(disk: Disk, metadata: Metadata): Promise<UsedSpaceMap> {
  for (const offset of metadata.mapOffsets ?? []) {
    const map = await readFrom(disk, offset, metadata).catch(throwIfServerFailed);
    if (map) return map;
  }
  return { chunkSize: metadata.sectorSize, regions: [], converting: [], reserved: [] };
}
