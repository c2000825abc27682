// The DOS partition table, and the chain of tables in an extended partition.
import type { Disk } from '../../disk/disk.js';
import { readBytes, readPadded } from '../../disk/io.js';
import type { RecordOf } from '../../disk/struct.js';
import { SECTOR } from '../../disk/units.js';
import { hasMagic } from '../../formats/format.js';
import {
  BOOT_JUMPS,
  BOOT_SECTOR,
  BOOT_SIGNATURE,
  FIRST_LOGICAL,
  MAX_PARTITIONS,
  MBR_ACTIVE,
  MBR_ENTRY,
  MBR_EXTENDED,
  MBR_TYPES,
  VOLUME_MAKERS,
  VOLUME_MARKS,
  type Entry,
  type Table,
} from './layout.js';

export type Slot = RecordOf<typeof MBR_ENTRY> & { number: number };

/** The slots in use, or nothing if the sector is no table. */
function slotsOf(sector: Buffer): Slot[] | undefined {
  const { signature, entries } = BOOT_SECTOR.read(sector);
  if (signature !== BOOT_SIGNATURE) return undefined;
  return [1, 2, 3, 4]
    .map((number) => ({ number, ...MBR_ENTRY.read(entries, (number - 1) * MBR_ENTRY.size) }))
    .filter(({ sectors }) => sectors > 0);
}

function isVolume(sector: Buffer): boolean {
  const { jump, maker, sectorSize, sectorsPerCluster, fats } = BOOT_SECTOR.read(sector);
  if (VOLUME_MAKERS.includes(maker.toString('latin1'))) return true;
  const sized = sectorSize >= SECTOR && Number.isInteger(Math.log2(sectorSize * sectorsPerCluster));
  return BOOT_JUMPS.includes(jump) && sized && (fats === 1 || fats === 2);
}

/**
 * What a disk's first sector holds. A volume's boot sector ends in the same signature as a table, and
 * partitioning a former volume leaves its header in place, so the slots themselves decide.
 */
export function readFirstSector(sector: Buffer): Slot[] | 'volume' | undefined {
  const slots = slotsOf(sector) ?? [];
  const sound = slots.length > 0 && slots.every(({ status }) => status === 0 || status === MBR_ACTIVE);
  if (!isVolume(sector)) return sound ? slots : undefined;
  // Some formatters add a slot that points back at the volume itself.
  return sound && slots.every(({ start, type }) => start > 0 && type !== 0) ? slots : 'volume';
}

const isExtended = ({ type }: Slot): boolean => MBR_EXTENDED.includes(type);

function entryOf({ type, status, start, sectors }: Slot, number: number, base: number): Entry {
  const code = `type 0x${type.toString(16).padStart(2, '0')}`;
  const words = [MBR_TYPES[type], code, status === MBR_ACTIVE && 'active'];
  return { number, start: base + start, sectors, description: words.filter(Boolean).join(', ') };
}

/** Extended partitions hold no data of their own, and are left out. */
export async function readMbr(
  disk: Disk,
  slots: Slot[],
  sectorSize: number,
  warn: (message: string) => void,
): Promise<Table> {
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
      const found = slotsOf(await readBytes(disk, at * sectorSize, SECTOR, 'a partition table'));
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
  return { sectorSize, entries };
}

/** An MBR does not record its unit. Takes the first under which the most slots point at a known volume. */
export async function guessSectorSize(disk: Disk, slots: Slot[], candidates: number[]): Promise<number> {
  const head = Buffer.alloc(Math.max(...VOLUME_MARKS.map(([at, magic]) => at + magic.length)));
  const scores = [];
  for (const sectorSize of candidates) {
    let score = 0;
    for (const { start } of slots) {
      // Damage inside a partition must not hide the table.
      await readPadded(disk, head, start * sectorSize).catch(() => head.fill(0));
      if (VOLUME_MARKS.some(([at, magic]) => hasMagic(head, magic, at))) score++;
    }
    scores.push(score);
  }
  return candidates[scores.indexOf(Math.max(...scores))]!;
}
