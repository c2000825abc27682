// An expanding Parallels image: a header, a table with an entry for each cluster, and the clusters.
import { struct } from '../../base/struct.js';

/** With the first signature, entries count sectors and the size has 32 bits. With the second they count clusters. */
export const MAGIC = { sectors: 'WithoutFreeSpace', clusters: 'WithouFreSpacExt' };
export const VERSION = 2;

export const HEADER = struct('LE', {
  version: [16, 'u32'],
  clusterSectors: [28, 'u32'],
  entries: [32, 'u32'],
  lowSectors: [36, 'u32'],
  highSectors: [40, 'u32'],
  state: [44, 'u32'],
  extensionSector: [56, 'big'],
});
export const IN_USE = 0x746f6e59;
export const ENTRY_SIZE = 4;
export const ABSENT = 0;

/** QEMU takes no more than these. */
export const QEMU_LIMITS = { clusterSectors: Math.floor((2 ** 31 - 1) / 513), entries: 2 ** 29 - 1 };

export const DESCRIPTOR_NAME = 'DiskDescriptor.xml';
/** The image that the guest writes to, unless the descriptor names another. */
export const TOP_GUID = '5fbaabe3-6958-40ff-92a7-860e329aab41';
/** The name of the disk, the number of the storage, and the snapshot. */
export const IMAGE_NAME = /^(.+)\.(\d+)\.\{([\da-f-]{36})\}\.hds$/is;
