// Where a volume lies in the disk that --add-mbr shows, and how an overlay stores that disk.
//
//     shown:   table and gap | volume
//     stored:  volume | table and gap | label
//
// So the volume keeps the offsets that it has in the base, and any reader of the overlay finds it. The rest is the annex.
// It is disk content like any other, which snapshots, bitmaps, backups and published images hold with no code for it.
import { damaged, throwIfServerFailed, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { alignUp, SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { isUsable, spanning, type Chs } from '../../disk/geometry.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';

export interface Layout {
  /** In bytes. */
  volumeSize: number;
  /** The volume's first sector in the disk. */
  start: number;
  heads: number;
  /** In a track. */
  sectors: number;
  /** How many sectors at the volume's start are mended as one. 0 if it has no use for that. */
  bootSectors: number;
  /** Where the volume keeps a copy of those, in sectors. 0 if it has none. */
  bootCopy: number;
}

const MAGIC = 'vdmount add-mbr\0';
const VERSION = 1;
const MOST_BOOT_SECTORS = 12;
/** For the boot sectors and for their copy, see `boot-disk.ts`. */
export const NOTES = { at: 64, size: 32 };

const HEAD = struct('LE', { magic: [0, 16], version: [16, 'u32'] });
const LAYOUT = struct('LE', {
  start: [20, 'u32'],
  volumeSize: [24, 'u64'],
  heads: [32, 'u16'],
  sectors: [34, 'u16'],
  bootSectors: [36, 'u32'],
  bootCopy: [40, 'u32'],
});

/** Where the table is stored. */
export const tableAt = ({ volumeSize }: Layout): number => alignUp(volumeSize, SECTOR);

/** The size of the disk that is shown. */
export const diskSizeOf = (layout: Layout): number => tableAt(layout) + layout.start * SECTOR;

/** The stored disk has an odd number of sectors, as few others do, so only such disks need a look for a label. */
export const labelAt = (layout: Layout): number => alignUp(diskSizeOf(layout), 2 * SECTOR);

export const geometryOf = (layout: Layout): Chs => spanning(diskSizeOf(layout), layout);

export function labelOf(layout: Layout): Buffer {
  return LAYOUT.write(
    HEAD.write(Buffer.alloc(SECTOR), { magic: Buffer.from(MAGIC), version: VERSION }),
    layout,
  );
}

/** Nothing if the disk has no annex. One whose label was copied into another disk has none. */
export async function storedLayout(stored: Disk): Promise<Layout | undefined> {
  if (stored.size % (2 * SECTOR) !== SECTOR) return undefined;
  // Damage at a volume's end must not keep it from opening.
  const label = await readBytes(stored, stored.size - SECTOR, SECTOR, 'it').catch(throwIfServerFailed);
  if (!label || !hasMagic(label, MAGIC)) return undefined;
  const { version } = HEAD.read(label);
  if (version !== VERSION) throw unsupported(`a newer vdmount added its table (version ${version})`);
  const layout = LAYOUT.read(label);
  if (labelAt(layout) + SECTOR !== stored.size) return undefined;
  const { start, bootSectors, bootCopy } = layout;
  const isSound =
    start > 0 &&
    isUsable(geometryOf(layout)) &&
    bootSectors <= MOST_BOOT_SECTORS &&
    (bootCopy === 0 || bootCopy >= bootSectors) &&
    (bootCopy + bootSectors) * SECTOR <= layout.volumeSize;
  if (!isSound) throw damaged('the label that --add-mbr left in its last sector is damaged');
  return layout;
}
