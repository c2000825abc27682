// The DOS partition table, and the chain of tables in an extended partition.
import type { Disk } from '../../disk/disk.js';
import { explain, hasCode, throwIfServerFailed } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { SECTOR } from '../../base/units.js';
import { readHead } from '../probe/index.js';
import { isBootSector } from '../probe/microsoft.js';
import { readBsdSlice } from './bsd.js';
import {
  BOOT_SECTOR,
  BOOT_SIGNATURE,
  FIRST_LOGICAL,
  MBR_ACTIVE,
  MBR_BSD,
  MBR_ENTRY,
  MBR_EXTENDED,
  MBR_SOLARIS,
  MBR_TYPES,
} from './layout.js';
import { readSolarisSlice } from './sun.js';
import { endOf, MAX_PARTITIONS, type TableEntry, type Span, type Table, type Warn } from './table.js';

/** A sector's address by the disk's geometry. Sectors count from 1. */
export interface Address {
  cylinder: number;
  head: number;
  sector: number;
}

/** One of a table's four entries. */
export interface Slot extends Span {
  number: number;
  status: number;
  type: number;
  firstChs: Address;
  lastChs: Address;
}

function chsOf([head = 0, sector = 0, cylinder = 0]: Buffer): Address {
  return { cylinder: cylinder | ((sector & 0xc0) << 2), head, sector: sector & 0x3f };
}

/** The slots in use, or nothing if the sector is no table. */
function slotsOf(sector: Buffer): Slot[] | undefined {
  const { signature, entries } = BOOT_SECTOR.read(sector);
  if (signature !== BOOT_SIGNATURE) return undefined;
  return [1, 2, 3, 4]
    .map((number) => {
      const slot = MBR_ENTRY.read(entries, (number - 1) * MBR_ENTRY.size);
      return { ...slot, number, firstChs: chsOf(slot.firstChs), lastChs: chsOf(slot.lastChs) };
    })
    .filter(({ sectors }) => sectors > 0);
}

const hasUsualFlag = ({ status }: Slot): boolean => status === 0 || status === MBR_ACTIVE;
const isOrdinary = ({ start, type }: Slot): boolean => start > 0 && type !== 0;

/** Boot code or text in a table's place gives spans that overlap, or that lie far beyond the disk. */
function dividesDisk(slots: Slot[], diskSize: number): boolean {
  const sorted = slots.toSorted((a, b) => a.start - b.start);
  const apart = sorted.every(({ start }, index) => start >= endOf(sorted.slice(0, index)));
  return apart && slots.every(isOrdinary) && sorted[0]!.start * SECTOR < diskSize;
}

/**
 * What a disk's first sector holds. A volume's boot sector ends in the same signature as a table, and
 * partitioning a former volume leaves its header in place, so the slots themselves decide.
 */
export function readFirstSector(sector: Buffer, diskSize = Infinity): Slot[] | 'volume' | undefined {
  const slots = slotsOf(sector) ?? [];
  const sound = slots.length > 0 && (slots.every(hasUsualFlag) || dividesDisk(slots, diskSize));
  if (!isBootSector(sector)) return sound ? slots : undefined;
  // Some formatters add a slot that points back at the volume itself.
  return sound && slots.every(isOrdinary) ? slots : 'volume';
}

const isExtended = ({ type }: Slot): boolean => MBR_EXTENDED.includes(type);

function entryOf({ type, status, start, sectors }: Slot, number: number, base: number): TableEntry {
  const code = `type 0x${type.toString(16).padStart(2, '0')}`;
  const words = [MBR_TYPES[type], code, status & MBR_ACTIVE && 'active'];
  return { number, start: base + start, sectors, type, description: words.filter(Boolean).join(', ') };
}

/** The partitions that BSD and Solaris keep inside their own, not yet numbered. */
async function readSlices(
  disk: Disk,
  slots: Slot[],
  { sectorSize, entries }: Table,
  warn: Warn,
): Promise<TableEntry[]> {
  const slices = slots.filter(({ type }) => MBR_BSD.includes(type) || MBR_SOLARIS.includes(type));
  const found = slices.map(async (slot) => {
    const head = await readHead(disk, slot.start * sectorSize).catch(() => {
      warn(`the start of partition ${slot.number} cannot be read; partitions inside it may be missing`);
    });
    if (!head) return [];
    return MBR_BSD.includes(slot.type)
      ? readBsdSlice(head, slot, [...slots, ...entries], warn)
      : readSolarisSlice(head, slot, sectorSize);
  });
  return (await Promise.all(found)).flat();
}

/** Extended partitions hold no data of their own, and are left out. */
export async function readMbr(disk: Disk, slots: Slot[], sectorSize: number, warn: Warn): Promise<Table> {
  const entries = slots.filter((slot) => !isExtended(slot)).map((slot) => entryOf(slot, slot.number, 0));
  const seen = new Set([0]);
  let number = FIRST_LOGICAL;

  /** Returns why the chain broke off, if it did. */
  async function follow(base: number): Promise<string | undefined> {
    for (let at = base; ;) {
      if (seen.has(at)) return `loops back to sector ${at}`;
      if (Math.max(seen.size, number) > MAX_PARTITIONS) return `is more than ${MAX_PARTITIONS} long`;
      if (at * sectorSize + SECTOR > disk.size) return `goes on at sector ${at}, past the end of the image`;
      seen.add(at);
      let found;
      try {
        found = slotsOf(await readBytes(disk, at * sectorSize, SECTOR, 'a partition table'));
      } catch (error) {
        throwIfServerFailed(error);
        if (!hasCode(error, 'EIO')) throw error;
        return `cannot be read at sector ${at} (${explain(error).reason})`;
      }
      if (!found) return `has no table at sector ${at}`;
      for (const slot of found) {
        // Old tools leave rubbish in the last two slots.
        if (
          isExtended(slot) ||
          (slot.number > 2 && (at + slot.start + slot.sectors) * sectorSize > disk.size)
        )
          continue;
        entries.push(entryOf(slot, number++, at));
      }
      const link = found.find(isExtended);
      if (!link) return undefined;
      at = base + link.start;
    }
  }

  for (const { start } of slots.filter(isExtended)) {
    const fault = await follow(start);
    if (fault) warn(`the chain of logical partitions ${fault}; later ones may be missing`);
  }
  const table: Table = { scheme: 'MBR', sectorSize, entries, sectors: endOf(slots) };
  for (const entry of await readSlices(disk, slots, table, warn))
    entries.push({ ...entry, number: number++ });
  return table;
}
