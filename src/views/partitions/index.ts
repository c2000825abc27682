// Where a disk's partitions are, numbered as Linux numbers them.
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import type { Log } from '../../disk/report.js';
import { KiB, SECTOR } from '../../disk/units.js';
import { readGpt } from './gpt.js';
import { MBR_PROTECTIVE, type Table } from './layout.js';
import { guessSectorSize, readFirstSector, readMbr } from './mbr.js';

/** The range always lies within the disk. The description is safe to print. */
interface Partition {
  number: number;
  offset: number;
  length: number;
  description: string;
}

const USUAL_SECTORS = [SECTOR, 4 * KiB];
const LARGEST_SECTOR = 64 * KiB;

async function readTable(
  disk: Disk,
  recorded: number | undefined,
  warn: (message: string) => void,
): Promise<Table | undefined> {
  if (disk.size < SECTOR) return undefined;
  const slots = readFirstSector(await readBytes(disk, 0, SECTOR, 'the first sector'));
  if (slots === 'volume') return undefined;
  const guard = slots?.find(({ type }) => type === MBR_PROTECTIVE);
  // An MBR with no protective slot was written after any GPT that is still there.
  if (!slots || guard) {
    // A GPT proves its own unit, which a tool that acquired from a file may have recorded wrongly.
    for (const sectorSize of new Set([recorded ?? SECTOR, ...USUAL_SECTORS])) {
      const table = await readGpt(disk, sectorSize, guard?.sectors, warn);
      if (!table) continue;
      if (!guard) warn('the GPT has no protective MBR, and may be a leftover');
      if (recorded && recorded !== sectorSize) {
        warn(`the image records sectors of ${recorded} bytes, but its GPT counts in ${sectorSize}`);
      }
      return table;
    }
  }
  if (!slots) return undefined;
  if (guard) warn('the MBR announces a GPT, but no sound copy of it was found');
  const own = slots.filter(({ type }) => type !== MBR_PROTECTIVE);
  return readMbr(disk, own, recorded ?? (await guessSectorSize(disk, own, USUAL_SECTORS)), warn);
}

/** `sectorSize` is the one that the image records, if any. A disk with no table has no partitions. */
export async function findPartitions(
  disk: Disk,
  sectorSize: number | undefined,
  log: Log,
): Promise<Partition[]> {
  const warn = (message: string): void => log.warn({ event: 'partitions' }, message);
  const usable = sectorSize && sectorSize >= SECTOR && sectorSize <= LARGEST_SECTOR ? sectorSize : undefined;
  const table = await readTable(disk, usable, warn);
  if (!table) return [];
  return table.entries.map(({ number, start, sectors, description }) => {
    const claimed = sectors * table.sectorSize;
    const offset = Math.min(start * table.sectorSize, disk.size);
    const length = Math.max(0, Math.min(claimed, disk.size - offset));
    if (length === claimed) return { number, offset, length, description };
    const fault =
      claimed < 0
        ? 'ends before it starts'
        : `runs past the end of the image: only ${length} of its ${claimed} bytes are there`;
    warn(`partition ${number} ${fault}`);
    return { number, offset, length, description: `${description}; ${fault}` };
  });
}
