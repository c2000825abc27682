// Apple's sparse image: index nodes, each followed by the bands that it lists.
import { struct } from '../../base/struct.js';
import { KiB } from '../../base/units.js';

export const MAGIC = 'sprs';
export const VERSION = 3;
export const NODE_SIZE = 4 * KiB;

/** The first node. Band numbers fill the rest of every node: they count from 1, and 0 is a free place. */
export const HEADER = struct('BE', {
  version: [4, 'u32'],
  bandSectors: [8, 'u32'],
  lowSectors: [16, 'u32'],
  nextNode: [20, 'u64'],
  sectors: [28, 'u64'],
  reserved: [36, 28],
});
export const NODE = struct('BE', { nextNode: [12, 'u64'], reserved: [20, 36] });
export const ENTRY_SIZE = 4;

/** Four TiB of data in bands of the usual size. */
export const MAX_NODES = 4096;
/** 64 TiB of disk likewise. */
export const MAX_BANDS = 2 ** 26;
