// Where a disk's partitions are, numbered as Linux numbers them.
import type { Disk } from '../../disk/disk.js';
import { paddedBytes } from '../../disk/io.js';
import { KiB, SECTOR } from '../../base/units.js';
import { HEAD_SIZE, readHead, volumeIn } from '../probe/index.js';
import { optical } from '../probe/optical.js';
import { appleBlockSize, readAppleMap } from './apple.js';
import { bsdLabelIn, readBsdDisk } from './bsd.js';
import { gptSectorSize, readGpt } from './gpt.js';
import { MBR_BSD, MBR_PROTECTIVE } from './layout.js';
import { readFirstSector, readMbr, type Slot } from './mbr.js';
import { confirmSectorSize } from './sector-size.js';
import { sunLabelIn } from './sun.js';
import { endOf, isSameSpan, type TableEntry, type Scheme, type Table, type Warn } from './table.js';

/** The range always lies within the disk. The description is safe to print. */
export interface Partition {
  number: number;
  type?: TableEntry['type'];
  offset: number;
  length: number;
  description: string;
  /** The length that the table gives it, if that is more than the disk has. */
  uncutLength?: number;
}

export interface PartitionTable {
  scheme: Scheme;
  sectorSize: number;
  partitions: Partition[];
  /** How many bytes the table covers. A truncated image has fewer. */
  size: number;
}

const LARGEST_SECTOR = 64 * KiB;

/** The kind of table that a disk begins with, from its first bytes alone. */
export function schemeIn(start: Buffer, diskSize?: number): Scheme | undefined {
  const head = Buffer.concat([start], HEAD_SIZE);
  const slots = readFirstSector(head, diskSize);
  if (slots === 'volume') return undefined;
  if (slots) return slots.some(({ type }) => type === MBR_PROTECTIVE) ? 'GPT' : 'MBR';
  if (sunLabelIn(head)) return 'Sun';
  if (appleBlockSize(head)) return 'Apple';
  if (bsdLabelIn(head)) return 'BSD';
  return gptSectorSize(head) ? 'GPT' : undefined;
}

/** What shows that these first bytes are a disk's, in words: `ext4`, or `a partition table (GPT)`. */
export function contentIn(start: Buffer, diskSize?: number): string | undefined {
  const scheme = schemeIn(start, diskSize);
  return scheme ? `a partition table (${scheme})` : volumeIn(start)?.name;
}

/** If the head is damaged further on, the first sector may still hold the table. */
async function readStart(disk: Disk): Promise<Buffer> {
  return readHead(disk).catch(async () =>
    Buffer.concat([await paddedBytes(disk, 0, 16 * SECTOR)], HEAD_SIZE),
  );
}

/** A disk's first bytes, and what is known beforehand. */
interface DiskStart {
  disk: Disk;
  head: Buffer;
  recorded?: number;
  warn: Warn;
}

async function fromMbr({ disk, head, recorded, warn }: DiskStart, slots: Slot[]): Promise<Table> {
  // The table of a hybrid ISO is there for USB sticks, and does not count in the disc's sectors.
  const expected = optical(head) ? SECTOR : (recorded ?? SECTOR);
  const sectorSize = await confirmSectorSize(disk, { spans: slots, sectors: endOf(slots), expected }, warn);
  return readMbr(disk, slots, sectorSize, warn);
}

/** An MBR with a protective slot. Its other slots, if any, should repeat entries of the GPT. */
async function fromProtectiveMbr(start: DiskStart, slots: Slot[], guard: Slot): Promise<Table> {
  const { disk, head, recorded, warn } = start;
  const own = slots.filter(({ type }) => type !== MBR_PROTECTIVE);
  const gpt = await readGpt(disk, head, { recorded, lastSector: guard.sectors }, warn);
  if (!gpt) {
    warn('the MBR announces a GPT, but no sound copy of it was found');
    return fromMbr(start, own);
  }
  if (gpt.entries.length === 0 && own.length > 0) {
    warn('the GPT is empty, so the partitions of the MBR beside it are shown');
    return readMbr(disk, own, gpt.sectorSize, warn);
  }
  for (const slot of own.filter((slot) => !gpt.entries.some((entry) => isSameSpan(entry, slot)))) {
    warn(
      `the MBR lists ${slot.sectors} sectors from sector ${slot.start}, which the GPT does not; the GPT is used`,
    );
  }
  return gpt;
}

async function fromSunLabel({ disk, head, warn }: DiskStart): Promise<Table | undefined> {
  const label = sunLabelIn(head);
  if (!label) return undefined;
  const { entries, sectors } = label;
  const sectorSize = await confirmSectorSize(disk, { spans: entries, sectors, expected: SECTOR }, warn);
  return { scheme: 'Sun', sectorSize, entries };
}

async function fromBareGpt({ disk, head, recorded, warn }: DiskStart): Promise<Table | undefined> {
  // What was made a volume since keeps the old backup at its end.
  if (!gptSectorSize(head) && volumeIn(head)) return undefined;
  const gpt = await readGpt(disk, head, { recorded }, warn);
  if (gpt) warn('the GPT has no protective MBR, and may be a leftover');
  return gpt;
}

async function readTable(start: DiskStart): Promise<Table | undefined> {
  const { disk, head, warn } = start;
  const slots = readFirstSector(head, disk.size);
  if (slots === 'volume') return undefined;
  if (!slots) {
    return (
      (await fromSunLabel(start)) ??
      (await readAppleMap(disk, head, warn)) ??
      readBsdDisk(head, warn) ??
      fromBareGpt(start)
    );
  }
  const guard = slots.find(({ type }) => type === MBR_PROTECTIVE);
  if (guard) return fromProtectiveMbr(start, slots, guard);
  // A disk that is all BSD's has a dummy MBR in its boot code.
  const isDummy = slots.length === 1 && slots[0]!.start === 0 && MBR_BSD.includes(slots[0]!.type);
  // An MBR with no protective slot was written after any GPT that is still there.
  return (isDummy && readBsdDisk(head, warn)) || fromMbr(start, slots);
}

function placed(
  { number, start, sectors, type, description }: TableEntry,
  sectorSize: number,
  diskSize: number,
  warn: Warn,
): Partition {
  const claimed = sectors * sectorSize;
  const offset = Math.min(start * sectorSize, diskSize);
  const length = Math.max(0, Math.min(claimed, diskSize - offset));
  if (length === claimed) return { number, type, offset, length, description };
  const fault =
    claimed < 0
      ? 'ends before it starts'
      : `runs past the end of the image: only ${length} of its ${claimed} bytes are there`;
  warn(`partition ${number} ${fault}`);
  return {
    number,
    type,
    offset,
    length,
    description: `${description}; ${fault}`,
    ...(claimed > 0 && { uncutLength: claimed }),
  };
}

/** `sectorSize` is the one that the image records, if any. Damage and guesses go to `warn`. */
export async function readPartitionTable(
  disk: Disk,
  sectorSize: number | undefined,
  warn: Warn,
): Promise<PartitionTable | undefined> {
  const recorded =
    sectorSize && sectorSize >= SECTOR && sectorSize <= LARGEST_SECTOR ? sectorSize : undefined;
  const head = await readStart(disk);
  const table = await readTable({ disk, head, recorded, warn });
  if (!table) return undefined;
  const { scheme, entries, sectors = 0, sectorSize: unit } = table;
  if (recorded && recorded !== unit && !optical(head)) {
    warn(`the image records sectors of ${recorded} bytes, but its partition table counts in ${unit}`);
  }
  const partitions = entries.map((entry) => placed(entry, unit, disk.size, warn));
  return { scheme, sectorSize: unit, partitions, size: Math.max(sectors, endOf(entries)) * unit };
}
