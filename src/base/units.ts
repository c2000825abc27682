export const SECTOR = 512;
export const KiB = 2 ** 10;
export const MiB = 2 ** 20;
export const GiB = 2 ** 30;
export const TiB = 2 ** 40;

// Offsets pass 32 bits, so these use arithmetic and not masks.
export function alignDown(value: number, unit: number): number {
  return Math.floor(value / unit) * unit;
}

export function alignUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit;
}

export function isPowerOfTwo(value: number, least = 1, most = Infinity): boolean {
  return value >= least && value <= most && Number.isInteger(Math.log2(value));
}

/** A size for people, to three digits: `1.5 GiB`. */
export function formatSize(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
  let power = 0;
  while (power < units.length - 1 && bytes / KiB ** power >= 1000) power++;
  return `${Number((bytes / KiB ** power).toPrecision(3))} ${units[power]}`;
}
