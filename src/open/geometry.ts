// Which geometry a disk has: the user's, else its image's, else a floppy's, else its partition table's, else its size's.
import type { Disk } from '../disk/disk.js';
import { explain, misuse } from '../base/error.js';
import {
  BIOS_LIMITS,
  capacityOf,
  capped,
  chsFrom,
  chsText,
  IDE_LIMITS,
  isUsable,
  spanning,
  type Chs,
  type Geometry,
} from '../disk/geometry.js';
import { readBytes } from '../disk/io.js';
import type { Log } from '../base/report.js';
import { alignUp, SECTOR } from '../base/units.js';
import type { Layer } from '../formats/format.js';
import type { Floppy } from '../volumes/floppy.js';
import { mbrGeometry } from '../volumes/partitions/mbr-geometry.js';
import { findFloppy } from './medium.js';

export interface FoundGeometry extends Geometry {
  origin: '--geometry' | 'the image' | 'the partition table' | 'the size' | Floppy['origin'];
  /** Set for a floppy whose sectors are larger than the 512 bytes in which the geometry counts. */
  sectorSize?: number;
}

/** Puts one geometry in each role that it is within the limits of. */
function inRoles(chs: Chs): Geometry {
  if (chs.heads > IDE_LIMITS.heads) return { bios: chs };
  return { physical: chs, bios: chs.cylinders <= BIOS_LIMITS.cylinders ? chs : undefined };
}

function fromOption(text: string, size: number): FoundGeometry {
  const chs = chsFrom(text)!;
  if (capacityOf(chs) > alignUp(size, SECTOR)) {
    throw misuse(`--geometry ${chsText(chs)} makes ${capacityOf(chs)} bytes, but the disk has only ${size}`);
  }
  return { ...inRoles(chs), origin: '--geometry' };
}

/** What the topmost image records, if any does. A disk that was resized since keeps its heads and sectors. */
function recordedIn(chain: Layer[], size: number): Geometry {
  for (const { geometry = {}, disk } of chain) {
    const [physical, bios] = [geometry.physical, geometry.bios].map((chs) => {
      if (!chs || !isUsable(chs)) return undefined;
      return disk.size === size && capacityOf(chs) <= size ? chs : spanning(size, chs);
    });
    if (physical || bios) return { physical, bios };
  }
  return {};
}

/** What a copy must note for `findGeometry` to give the same. The partition table and the size go with the disk. */
export function geometryToKeep(size: number, chain: Layer[], given?: string): Geometry {
  return given === undefined ? recordedIn(chain, size) : fromOption(given, size);
}

async function fromPartitions(disk: Disk, chain: Layer[], log: Log): Promise<Chs | undefined> {
  const sectorSize = chain.find((layer) => layer.sectorSize)?.sectorSize ?? SECTOR;
  if (sectorSize !== SECTOR || disk.size < SECTOR) return undefined;
  try {
    return mbrGeometry(await readBytes(disk, 0, SECTOR, 'the first sector'), disk.size);
  } catch (error) {
    log.warn({}, `the geometry is a guess, as the partition table cannot be read: ${explain(error).message}`);
    return undefined;
  }
}

/** `chain` is the images that make up `disk`, top first. `given` is the value of --geometry. */
export async function findGeometry(
  disk: Disk,
  chain: Layer[],
  log: Log,
  given?: string,
): Promise<FoundGeometry> {
  if (given !== undefined) return fromOption(given, disk.size);
  const { physical, bios } = recordedIn(chain, disk.size);
  const { chs, origin, sectorSize } = (await findFloppy(disk, chain)) ?? {};
  // Other programs give a floppy's image the geometry of a hard disk, which misses some of its sectors.
  const recorded = physical ?? bios;
  if (chs && !(recorded && capacityOf(recorded) === disk.size))
    return { ...inRoles(chs), origin: origin!, sectorSize: sectorSize === SECTOR ? undefined : sectorSize };
  if (bios)
    return {
      physical: (physical && inRoles(physical).physical) ?? inRoles(bios).physical,
      bios,
      origin: 'the image',
    };
  // Where an image does not say what the BIOS made of the drive, a BIOS goes by the partition table too.
  const table = await fromPartitions(disk, chain, log);
  if (physical) return { ...inRoles(physical), ...(table && { bios: table }), origin: 'the image' };
  return table ? { ...inRoles(table), bios: table, origin: 'the partition table' } : { origin: 'the size' };
}

/** For people. `stated` is the drive's geometry in a view that has to state another than the one found. */
export function geometryFacts(
  { physical, bios, origin, sectorSize }: FoundGeometry,
  size: number,
  stated?: Chs,
): [name: string, value: string][] {
  const drive = stated ?? physical ?? bios ?? capped(spanning(size, IDE_LIMITS), IDE_LIMITS);
  if (sectorSize && !stated) {
    const real = { ...drive, sectors: (drive.sectors * SECTOR) / sectorSize };
    return [['Geometry', `${chsText(real)} with sectors of ${sectorSize} bytes (from ${origin})`]];
  }
  const facts: [string, string][] = [
    ['Geometry', `${chsText(drive)} (from ${stated ? 'the size' : origin})`],
  ];
  const translated = bios && (bios.heads !== drive.heads || bios.sectors !== drive.sectors);
  return translated ? [...facts, ['BIOS geometry', chsText(bios)]] : facts;
}
