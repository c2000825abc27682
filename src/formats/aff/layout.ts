// AFF version 3: a signature, then named segments back to back. Pages of the disk are segments too.
import { struct } from '../../base/struct.js';
import { KiB, MiB } from '../../base/units.js';

export const SIGNATURE = 'AFF10\r\n\0';

/** The name, the data and the tail follow. */
export const HEAD = struct('BE', {
  magic: [0, 4],
  nameLength: [4, 'u32'],
  dataLength: [8, 'u32'],
  argument: [12, 'u32'],
});
export const HEAD_MAGIC = 'AFF\0';

export const TAIL = struct('BE', { magic: [0, 4], segmentLength: [4, 'u32'] });
export const TAIL_MAGIC = 'ATT\0';

/** A 64-bit value, in a segment whose argument is QUAD_ARGUMENT. */
export const QUAD = struct('BE', { low: [0, 'u32'], high: [4, 'u32'] });
export const QUAD_ARGUMENT = 2;

/** A number follows these. `seg` is what early versions called a page. */
export const NAME_STEMS = ['page', 'seg', 'parity'] as const;
export const ENCRYPTED_SUFFIX = '/aes256';
export const SIGNATURE_SUFFIX = '/sha256';

/** Bits of a page's argument. */
export const COMPRESSED = 0x01;
export const METHOD_MASK = 0xf0;
/** `none` is not stored: it stands for a clear COMPRESSED bit. */
export const METHOD = { zlib: 0x00, lzma: 0x20, zero: 0x30, none: 0xff };
/** A zero page's data: how many zeros it stands for. */
export const ZERO_PAGE = struct('BE', { length: [0, 'u32'] });

export const LZMA_HEADER = struct('LE', { model: [0, 'u8'], dictionary: [1, 'u32'], size: [5, 'big'] });

/** AFFLIB's own limits. */
export const MAX_NAME = 64;
export const MAX_PAGE_SIZE = 16 * MiB;
/** 32 TiB in pages of the usual size. */
export const MAX_PAGES = 2 ** 21;
/** Each page may come with hashes and a signature. */
export const MAX_SEGMENTS = 5 * MAX_PAGES;
export const MAX_FILES = 65_535;
export const MAX_FIELDS = 1000;
/** Longer metadata is cut to this. */
export const MAX_FIELD_LENGTH = 4 * KiB;
