// The tar headers that an OVA is made of.
import { struct } from '../../disk/struct.js';
import { KiB, MiB } from '../../disk/units.js';

/** An OVA holds a handful of files, or some thousands if its disks are cut into chunks. */
export const MAX_HEADERS = 16_384;
export const MAX_EXTENDED_HEADER_BYTES = 64 * KiB;
/** Of all extended headers together. tar writes about a hundred bytes for a file. */
export const MAX_EXTENDED_BYTES = 4 * MiB;
export const MAX_NAME_LENGTH = 4096;

export const BLOCK = 512;
export const TAR_HEADER = struct('BE', {
  name: [0, 100],
  size: [124, 12],
  checksum: [148, 8],
  type: [156, 1],
  magic: [257, 6],
  prefix: [345, 155],
});
export const TAR_MAGIC = 'ustar';
/** GNU's own dialect has a space for the NUL, and keeps other things where the prefix is. */
export const POSIX_MAGIC = 'ustar\0';
/** The first byte of a number too large for octal digits, whose other bytes are then binary. */
export const BINARY_NUMBER = 0x80;

export const TYPE = {
  files: ['0', '\0', '7'],
  gnuSparse: 'S',
  /** The content of these two describes the next member. */
  pax: 'x',
  gnuLongName: 'L',
};
