// The headers of a tar archive.
import { struct } from '../../base/struct.js';
import { MiB } from '../../base/units.js';

/** The older kinds of pax sparse file have their whole map in one. */
export const MAX_EXTENDED_HEADER_BYTES = 8 * MiB;
/** Of all extended headers together. tar writes about a hundred bytes for a file. */
export const MAX_EXTENDED_BYTES = 32 * MiB;
/** Stretches of data in all the sparse files together. */
export const MAX_SPARSE_REGIONS = 2 ** 20;

export const BLOCK = 512;
export const TAR_HEADER = struct('BE', {
  name: [0, 100],
  size: [124, 12],
  checksum: [148, 8],
  type: [156, 1],
  linkName: [157, 100],
  magic: [257, 6],
  prefix: [345, 155],
});
/** The oldest archives have none. */
export const TAR_MAGIC = 'ustar';
/** GNU's own dialect has a space for the NUL, and keeps other things where the prefix is. */
export const POSIX_MAGIC = 'ustar\0';
/** The first byte of a number too large for octal digits, whose other bytes are then binary. */
export const BINARY_NUMBER = 0x80;

/** A GNU sparse file's map is pairs of an offset and a length. It starts in the header, and goes on in further blocks. */
export const GNU_SPARSE = struct('BE', { map: [386, 96], continues: [482, 'u8'], size: [483, 12] });
export const GNU_SPARSE_BLOCK = struct('BE', { map: [0, 504], continues: [504, 'u8'] });
export const NUMBER_LENGTH = 12;

export const TYPE = {
  files: ['0', '\0', '7'],
  hardLink: '1',
  symbolicLink: '2',
  /** Links, devices, folders and FIFOs. No data follows them, whatever size the header gives. */
  withoutData: ['1', '2', '3', '4', '5', '6'],
  gnuSparse: 'S',
  /** The rest of a file that began in the volume before. */
  gnuContinued: 'M',
  /** The content of these describes the next member. Solaris writes a capital. */
  pax: ['x', 'X'],
  gnuLongName: 'L',
  gnuLongLink: 'K',
};
