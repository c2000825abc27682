// A disk's geometry. DOS and Windows 9x address sectors by cylinder, head and sector, so they read the right
// ones only if the machine counts heads and sectors as it did when the disk was partitioned.
import { SECTOR } from '../base/units.js';

export interface Chs {
  cylinders: number;
  heads: number;
  /** In a track. */
  sectors: number;
}

/** Whatever is missing follows from the disk's size, in the way that is usual for each format. */
export interface Geometry {
  /** What the drive reports. */
  physical?: Chs;
  /** What the BIOS tells the guest, after it has traded cylinders for heads on a large disk. */
  bios?: Chs;
}

/** The most that an IDE drive reports. */
export const IDE_LIMITS: Chs = { cylinders: 16_383, heads: 16, sectors: 63 };
/** The most that the BIOS's disk calls and a partition table can address. */
export const BIOS_LIMITS: Chs = { cylinders: 1024, heads: 255, sectors: 63 };

export function capacityOf({ cylinders, heads, sectors }: Chs): number {
  return cylinders * heads * sectors * SECTOR;
}

/** These heads and sectors, with as many whole cylinders as `size` holds. No count is zero, which means unset. */
export function spanning(size: number, { heads, sectors }: Omit<Chs, 'cylinders'>): Chs {
  return { cylinders: Math.max(1, Math.floor(size / SECTOR / heads / sectors)), heads, sectors };
}

/** A larger disk states the most cylinders that it can. The guest reaches the rest by sector number. */
export function capped(chs: Chs, limits: Chs): Chs {
  return { ...chs, cylinders: Math.min(chs.cylinders, limits.cylinders) };
}

/** Whether every count is set, and a BIOS could count such heads and sectors. */
export function isUsable({ cylinders, heads, sectors }: Chs): boolean {
  const counts = [cylinders, heads, sectors].every((count) => Number.isSafeInteger(count) && count > 0);
  return counts && heads <= BIOS_LIMITS.heads && sectors <= BIOS_LIMITS.sectors;
}

export function chsText({ cylinders, heads, sectors }: Chs): string {
  return `${cylinders}/${heads}/${sectors}`;
}

/** Reads `762/8/39` or `762,8,39`. Nothing if that is no usable geometry. */
export function chsFrom(text: string): Chs | undefined {
  const [cylinders = 0, heads = 0, sectors = 0] =
    /^(\d+) *[/,] *(\d+) *[/,] *(\d+)$/.exec(text.trim())?.slice(1).map(Number) ?? [];
  const chs = { cylinders, heads, sectors };
  return isUsable(chs) ? chs : undefined;
}
