// The geometry that a DOS partition table was made for. Each entry gives its first and last sector both by
// number and by cylinder, head and sector, and few geometries make the two agree.
import { BIOS_LIMITS, capacityOf, spanning, type Chs } from '../../disk/geometry.js';
import { MBR_PROTECTIVE } from './layout.js';
import { readFirstSector, type Address } from './mbr.js';

type Track = Omit<Chs, 'cylinders'>;

/** Stands for every cylinder from itself on, and then the head and sector are only the highest there are. */
const LAST_CYLINDER = BIOS_LIMITS.cylinders - 1;

function agrees([number, { cylinder, head, sector }]: [number, Address], { heads, sectors }: Track): boolean {
  const track = Math.floor(number / sectors);
  // Some tools let the cylinder wrap around.
  const sameCylinder = Math.floor(track / heads) % BIOS_LIMITS.cylinders === cylinder;
  return sameCylinder && track % heads === head && (number % sectors) + 1 === sector;
}

function* everyTrack(): Iterable<Track> {
  for (let heads = 1; heads <= BIOS_LIMITS.heads; heads++) {
    for (let sectors = 1; sectors <= BIOS_LIMITS.sectors; sectors++) yield { heads, sectors };
  }
}

/** Nothing if the sector is no table, or its entries contradict each other or leave the geometry open. */
export function mbrGeometry(firstSector: Buffer, diskSize: number): Chs | undefined {
  const slots = readFirstSector(firstSector, diskSize);
  if (!Array.isArray(slots) || slots.some(({ type }) => type === MBR_PROTECTIVE)) return undefined;
  const known = slots
    .flatMap(({ start, sectors, firstChs, lastChs }): [number, Address][] => [
      [start, firstChs],
      [start + sectors - 1, lastChs],
    ])
    .filter(([, { cylinder, sector }]) => sector > 0 && cylinder < LAST_CYLINDER);
  const fits = (track: Track): boolean => known.every((pair) => agrees(pair, track));
  // Old tools end each partition with a cylinder. New ones do not, and assume the most heads and sectors.
  const likely = slots
    .map(({ lastChs }) => ({ heads: lastChs.head + 1, sectors: lastChs.sector }))
    .filter(({ heads, sectors }) => heads <= BIOS_LIMITS.heads && sectors > 0);
  if (known.length === 0 && likely.length === 0) return undefined;
  let track = [...likely, BIOS_LIMITS].find(fits);
  if (!track) {
    const possible = [...everyTrack()].filter(fits);
    if (possible.length === 1) track = possible[0];
  }
  const chs = track && spanning(diskSize, track);
  return chs && capacityOf(chs) <= diskSize ? chs : undefined;
}
