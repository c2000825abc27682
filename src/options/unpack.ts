import type { OptionTable, ValuesOf } from './declare.js';
import { FILE, SIZE } from './values.js';

/** For compressed files that have to be read through once before they can be used. */
export const UNPACK_OPTIONS = {
  unpackCache: {
    type: FILE,
    value: 'dir',
    help: 'keep the indexes and unpacked data of compressed files here (default: ~/.cache/vdmount)',
  },
  unpackCacheSize: {
    type: SIZE,
    value: 'size',
    help: 'the most that --unpack-cache holds; 0 keeps nothing (default: 20G)',
  },
  unpackLimit: {
    type: SIZE,
    value: 'size',
    help: 'the most that a file may unpack to (default: by its size)',
  },
} satisfies OptionTable;

export type UnpackOptions = ValuesOf<typeof UNPACK_OPTIONS>;
