// Whether a disk is a floppy, and the geometry that it then has.
import { struct } from '../base/struct.js';
import { KiB, SECTOR } from '../base/units.js';
import type { Chs } from '../disk/geometry.js';
import { schemeIn } from './partitions/index.js';
import { optical } from './probe/optical.js';

export interface Floppy {
  /** In sectors of 512 bytes. Absent if its tracks differ in length, or are no whole number of those. */
  chs?: Chs;
  origin: 'the boot sector' | "a floppy's size";
  /** That of its real sectors. */
  sectorSize: number;
}

/** DOS, TOS, MSX-DOS and PC-98 agree on these. Only DOS has a jump before them, and a signature behind. */
const PARAMETERS = struct('LE', {
  sectorSize: [11, 'u16'],
  total: [19, 'u16'],
  sectors: [24, 'u16'],
  heads: [26, 'u16'],
});
const CYLINDERS = { fewest: 35, most: 86 };
const TRACK_BYTES = { fewest: 4 * KiB, most: 24 * KiB };

type Format = [cylinders: number, heads: number, sectors: number, sectorSize?: number];

/** The first of a size counts. */
// prettier-ignore
const FORMATS: Format[] = [
  // PC
  [40, 1, 8], [40, 1, 9], [40, 2, 8], [40, 2, 9], [80, 2, 8], [80, 2, 9], [80, 2, 15], [80, 2, 18], [80, 2, 36],
  // DMF, its longer form, and XDF
  [80, 2, 21], [82, 2, 21], [80, 2, 23],
  // Amiga
  [80, 2, 11], [80, 2, 22],
  // PC-98 and X68000
  [77, 2, 8, 1024],
];
/** Atari's formatters used spare cylinders, and packed more sectors into a track. */
const ATARI_FORMATS = [80, 81, 82, 83].flatMap((cylinders) =>
  [2, 1].flatMap((heads) => [9, 10, 11].map((sectors): Format => [cylinders, heads, sectors])),
);
/** Apple II, 8-inch IBM, and Commodore's 1541 and 1571. */
const OTHER_SIZES = [143_360, 256_256, 174_848, 175_531, 196_608, 349_696];
const FLOPPY_NAME = /\.(st|adf|ima|vfd|flp|dsk|xdf|hdm|d64|d71|d81|ssd|dsd|trd|po|do)$/i;

function fromBootSector(head: Buffer, size: number): Floppy | undefined {
  const { sectorSize, total, sectors, heads } = PARAMETERS.read(head);
  const track = sectors * sectorSize;
  const cylinders = size / track / heads;
  const isSound =
    [SECTOR, KiB].includes(sectorSize) &&
    [1, 2].includes(heads) &&
    track >= TRACK_BYTES.fewest &&
    track <= TRACK_BYTES.most &&
    // A dump may have more cylinders than were formatted.
    total * sectorSize >= CYLINDERS.fewest * track * heads &&
    total * sectorSize <= size &&
    Number.isInteger(cylinders) &&
    cylinders <= CYLINDERS.most;
  if (!isSound) return undefined;
  return { chs: { cylinders, heads, sectors: track / SECTOR }, origin: 'the boot sector', sectorSize };
}

function fromSize(size: number, name: string): Floppy | undefined {
  const origin = "a floppy's size";
  const formats = /\.st$/i.test(name) ? [...ATARI_FORMATS, ...FORMATS] : [...FORMATS, ...ATARI_FORMATS];
  for (const [cylinders, heads, sectors, sectorSize = SECTOR] of formats) {
    if (cylinders * heads * sectors * sectorSize === size)
      return { chs: { cylinders, heads, sectors: (sectors * sectorSize) / SECTOR }, origin, sectorSize };
  }
  return OTHER_SIZES.includes(size) || FLOPPY_NAME.test(name) ? { origin, sectorSize: SECTOR } : undefined;
}

export const isFloppySize = (size: number): boolean => fromSize(size, '') !== undefined;

/** `head` is what `readHead` gives of a disk that is small enough, and `name` is that of its file. */
export function floppyIn(head: Buffer, size: number, name: string): Floppy | undefined {
  if (optical(head)) return undefined;
  // mformat puts a table into the boot sector, whose one partition is the floppy itself.
  return fromBootSector(head, size) ?? (schemeIn(head, size) ? undefined : fromSize(size, name));
}
