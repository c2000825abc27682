// As much of FAT and HFS+ as it takes to tell which blocks are free.
import { struct, type RecordOf } from '../../base/struct.js';
import { alignUp } from '../../base/units.js';

/** A file system's allocation blocks. */
export interface AllocationMap {
  name: string;
  /** Where block 0 lies. */
  start: number;
  blockSize: number;
  blocks: number;
  /** Loads the state of `count` blocks from `first`, a multiple of 8. The test counts from `first`. */
  load(first: number, count: number): Promise<(index: number) => boolean>;
}

export const FAT_BOOT = struct('LE', {
  jump: [0, 'u8'],
  sectorSize: [11, 'u16'],
  sectorsPerCluster: [13, 'u8'],
  reservedSectors: [14, 'u16'],
  fats: [16, 'u8'],
  rootEntries: [17, 'u16'],
  sectors16: [19, 'u16'],
  fatSectors16: [22, 'u16'],
  sectors32: [32, 'u32'],
  fatSectors32: [36, 'u32'],
  flags32: [40, 'u16'],
});
export const FAT_JUMPS = [0xeb, 0xe9];
export const FAT_ROOT_ENTRY = 32;
export const FAT_FIRST_CLUSTER = 2;
const FAT12_MAX_CLUSTERS = 4084;
/** In `flags32`: the copies are not mirrored, and the low bits name the one in use. */
export const FAT_UNMIRRORED = 0x80;
export const FAT_ACTIVE_MASK = 0x0f;
/** By an entry's width in bits: the bits that count, and the value that marks a bad cluster. */
export const FAT_KINDS = {
  12: { mask: 0xfff, bad: 0xff7 },
  16: { mask: 0xffff, bad: 0xfff7 },
  32: { mask: 0xfffffff, bad: 0xffffff7 },
};

/** Offsets and sizes are in bytes. */
interface FatAreas {
  /** Of the first copy of the table. */
  fatAt: number;
  fatSize: number;
  rootAt: number;
  dataAt: number;
  size: number;
  clusterSize: number;
  clusters: number;
  /** Of an entry of the table. */
  bits: keyof typeof FAT_KINDS;
}

/** What follows from a boot sector. Nothing is checked. */
export function fatAreasOf(boot: RecordOf<typeof FAT_BOOT>): FatAreas {
  const { sectorSize } = boot;
  const fatAt = boot.reservedSectors * sectorSize;
  const fatSize = (boot.fatSectors16 || boot.fatSectors32) * sectorSize;
  const rootAt = fatAt + boot.fats * fatSize;
  const dataAt = rootAt + alignUp(boot.rootEntries * FAT_ROOT_ENTRY, sectorSize);
  const size = (boot.sectors16 || boot.sectors32) * sectorSize;
  const clusterSize = boot.sectorsPerCluster * sectorSize;
  const clusters = Math.floor((size - dataAt) / clusterSize);
  const bits = boot.fatSectors16 === 0 ? 32 : clusters > FAT12_MAX_CLUSTERS ? 16 : 12;
  return { fatAt, fatSize, rootAt, dataAt, size, clusterSize, clusters, bits };
}

export const HFS_HEADER_AT = 1024;
export const HFS_HEADER = struct('BE', {
  signature: [0, 4],
  blockSize: [40, 'u32'],
  blocks: [44, 'u32'],
  bitmapExtents: [128, 64],
});
export const HFS_EXTENT = struct('BE', { start: [0, 'u32'], blocks: [4, 'u32'] });
/** With the version that goes with each. */
export const HFS_SIGNATURES = new Map([
  ['H+\0\x04', 'HFS+'],
  ['HX\0\x05', 'HFSX'],
]);
