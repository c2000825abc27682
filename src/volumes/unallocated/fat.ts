import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { isPowerOfTwo, SECTOR } from '../../base/units.js';
import {
  FAT_ACTIVE_MASK,
  FAT_BOOT,
  FAT_FIRST_CLUSTER,
  FAT_JUMPS,
  FAT_KINDS,
  FAT_UNMIRRORED,
  fatAreasOf,
  type AllocationMap,
} from './layout.js';

/** Clusters marked bad count as free: no file owns them, and data can be hidden there. */
export function findFat(disk: Disk, head: Buffer): AllocationMap | undefined {
  const boot = FAT_BOOT.read(head);
  const { sectorSize, reservedSectors, fats } = boot;
  const { fatAt, fatSize, dataAt: start, clusterSize: blockSize, clusters: blocks, bits } = fatAreasOf(boot);
  const sized = sectorSize >= SECTOR && isPowerOfTwo(blockSize);
  if (!FAT_JUMPS.includes(boot.jump) || !sized || reservedSectors === 0 || fats === 0) return undefined;

  const { mask, bad } = FAT_KINDS[bits];
  const active = bits === 32 && boot.flags32 & FAT_UNMIRRORED ? boot.flags32 & FAT_ACTIVE_MASK : 0;
  if (blocks <= 0 || blocks > bad || ((blocks + FAT_FIRST_CLUSTER) * bits) / 8 > fatSize || active >= fats) {
    throw damaged('the sizes in the FAT boot sector contradict each other');
  }
  const table = fatAt + active * fatSize;

  return {
    name: `FAT${bits}`,
    start,
    blockSize,
    blocks,
    async load(first, count) {
      const at = table + ((first + FAT_FIRST_CLUSTER) * bits) / 8;
      const entries = await readBytes(disk, at, Math.ceil((count * bits) / 8), 'the FAT');
      return (index) => {
        const bit = index * bits;
        const word = bits === 32 ? entries.readUInt32LE(bit >> 3) : entries.readUInt16LE(bit >> 3);
        const value = (word >>> (bit & 7)) & mask;
        return value === 0 || value === bad;
      };
    },
  };
}
