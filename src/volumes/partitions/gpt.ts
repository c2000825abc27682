// The GUID partition table. A copy counts only if both its checksums hold.
import { crc32 } from 'node:zlib';
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, explain } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import type { RecordOf } from '../../base/struct.js';
import { printable } from '../../base/text.js';
import { hasMagic } from '../../disk/sample.js';
import { guidText } from '../../base/guid.js';
import { GPT_ENTRY, GPT_HEADER, GPT_MAGIC, GPT_TYPES, MAX_GPT_TABLE } from './layout.js';
import { MAX_PARTITIONS, SECTOR_SIZES, type TableEntry, type Table, type Warn } from './table.js';

type Header = RecordOf<typeof GPT_HEADER>;

/** Nothing if there is no header at all; throws if there is a damaged one. */
async function readHeader(disk: Disk, sector: number, sectorSize: number): Promise<Header | undefined> {
  if (sector < 1 || (sector + 1) * sectorSize > disk.size) return undefined;
  const bytes = await readBytes(disk, sector * sectorSize, sectorSize, 'its header');
  const header = GPT_HEADER.read(bytes);
  if (header.magic.toString('latin1') !== GPT_MAGIC) return undefined;
  const sized = header.headerSize >= GPT_HEADER.size && header.headerSize <= sectorSize;
  const summed = GPT_HEADER.write(bytes, { headerCrc: 0 }).subarray(0, header.headerSize);
  if (!sized || crc32(summed) !== header.headerCrc) throw damaged('its header fails its checksum');
  // Otherwise it belongs to an image that is stored on this disk, or counts in another unit.
  return header.ownSector === BigInt(sector) ? header : undefined;
}

async function readEntries(disk: Disk, header: Header, sectorSize: number): Promise<TableEntry[]> {
  const { entryCount, entrySize } = header;
  if (entrySize < GPT_ENTRY.size || entryCount * entrySize > MAX_GPT_TABLE) {
    throw damaged(`it claims ${entryCount} entries of ${entrySize} bytes`);
  }
  const at = Number(header.tableSector) * sectorSize;
  const table = await readBytes(disk, at, entryCount * entrySize, 'its table');
  if (crc32(table) !== header.tableCrc) throw damaged('its entries fail their checksum');
  const entries: TableEntry[] = [];
  for (let index = 0; index < entryCount; index++) {
    const { type, first, last, name } = GPT_ENTRY.read(table, index * entrySize);
    if (isZero(type)) continue;
    if (entries.length === MAX_PARTITIONS) throw damaged(`it has more than ${MAX_PARTITIONS} partitions`);
    const guid = guidText(type);
    const label = printable(name.toString('utf16le').split('\0')[0]!);
    const description = (GPT_TYPES[guid] ?? `type ${guid}`) + (label && `, "${label}"`);
    entries.push({
      number: index + 1,
      start: Number(first),
      sectors: Number(last - first + 1n),
      type: guid,
      description,
    });
  }
  return entries;
}

async function readInUnit(
  disk: Disk,
  sectorSize: number,
  lastSector: number | undefined,
  warn: Warn,
): Promise<Table | undefined> {
  // A sound header adds its twin's place, and iterating a Set visits what is added meanwhile.
  const places = new Set([1, Math.floor(disk.size / sectorSize) - 1, lastSector ?? 1]);
  for (const sector of places) {
    try {
      const header = await readHeader(disk, sector, sectorSize);
      if (!header) continue;
      if (sector === 1) places.add(Number(header.otherSector));
      const entries = await readEntries(disk, header, sectorSize);
      if (sector !== 1) warn(`the primary GPT is unusable; using the backup at sector ${sector}`);
      const sectors = Math.max(sector, Number(header.otherSector)) + 1;
      return { scheme: 'GPT', sectorSize, entries, sectors };
    } catch (error) {
      warn(`the GPT at sector ${sector} is damaged: ${explain(error).reason}`);
    }
  }
  return undefined;
}

/** The sector size under which a header lies in the second sector. */
export function gptSectorSize(head: Buffer): number | undefined {
  return SECTOR_SIZES.find((size) => hasMagic(head, GPT_MAGIC, size));
}

/**
 * A GPT proves its own sector size, whatever the image has `recorded`. `lastSector` is where the
 * protective MBR says that the disk ends: an image may have been padded since.
 */
export async function readGpt(
  disk: Disk,
  head: Buffer,
  { recorded, lastSector }: { recorded?: number; lastSector?: number },
  warn: Warn,
): Promise<Table | undefined> {
  const first = gptSectorSize(head);
  // One read then holds the last sector, whatever its size.
  const tail = Math.min(disk.size, Math.max(...SECTOR_SIZES));
  if (!first) await readBytes(disk, disk.size - tail, tail, 'the end').catch(() => {});
  for (const sectorSize of new Set([first, recorded, ...SECTOR_SIZES])) {
    const table = sectorSize && (await readInUnit(disk, sectorSize, lastSector, warn));
    if (table) return table;
  }
  return undefined;
}
