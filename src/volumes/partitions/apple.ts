// The Apple partition map: one entry a block, from the second block on.
import type { Disk } from '../../disk/disk.js';
import { paddedBytes } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { printable } from '../../base/text.js';
import { hasMagic } from '../../disk/sample.js';
import { paddedText } from '../probe/volume.js';
import { MAX_PARTITIONS, SECTOR_SIZES, type TableEntry, type Table, type Warn } from './table.js';

const DRIVER_MAGIC = 'ER';
const ENTRY_MAGIC = 'PM\0\0';
const ENTRY = struct('BE', {
  count: [4, 'u32'],
  start: [8, 'u32'],
  sectors: [12, 'u32'],
  name: [16, 32],
  type: [48, 32],
});
const UNUSED_TYPES = ['Apple_Free', 'Apple_Void'];

/**
 * The map counts in the distance between its entries. The first block records a size too, but on
 * many CDs that is the drive's and not the map's.
 */
export function appleBlockSize(head: Buffer): number | undefined {
  return SECTOR_SIZES.find(
    (size) =>
      hasMagic(head, ENTRY_MAGIC, size) &&
      (hasMagic(head, DRIVER_MAGIC) || hasMagic(head, 'Apple_', size + ENTRY.offsetOf('type'))),
  );
}

export async function readAppleMap(disk: Disk, head: Buffer, warn: Warn): Promise<Table | undefined> {
  const sectorSize = appleBlockSize(head);
  if (!sectorSize) return undefined;
  const { count } = ENTRY.read(head, sectorSize);
  const map = await paddedBytes(disk, sectorSize, Math.min(count, MAX_PARTITIONS) * sectorSize);
  const entries: TableEntry[] = [];
  for (let number = 1; number <= count; number++) {
    const at = (number - 1) * sectorSize;
    if (!hasMagic(map, ENTRY_MAGIC, at)) {
      warn(`the Apple partition map breaks off at entry ${number} of ${count}; later ones may be missing`);
      break;
    }
    const { start, sectors, ...entry } = ENTRY.read(map, at);
    const [type, name] = [paddedText(entry.type, 'macintosh'), paddedText(entry.name, 'macintosh')];
    if (sectors === 0 || UNUSED_TYPES.includes(type)) continue;
    entries.push({ number, start, sectors, description: printable(type + (name && `, "${name}"`)) });
  }
  return { scheme: 'Apple', sectorSize, entries };
}
