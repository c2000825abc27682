// EWF on disk, after libewf's two format documents. Each record here that has a `_CHECKED` length
// is that many bytes followed by their Adler-32.
import { struct } from '../../base/struct.js';
import { KiB, MiB } from '../../base/units.js';

/** 32768 sectors of 4 KiB, the most that acquiring tools offer. */
export const MAX_CHUNK_SIZE = 128 * MiB;
/** With EnCase's smallest tables and chunks, 128 TiB. */
export const MAX_TABLES = 2 ** 18;
export const MAX_TABLE_BYTES = 16 * MiB;
/** Sections in a row with no table among them. Real segments have a dozen. */
export const MAX_OTHER_SECTIONS = 64;
export const MAX_TEXT_BYTES = 4 * MiB;
export const MAX_ACQUISITION_ERRORS = 2 ** 18;

// Version 1: E01 and s01. A descriptor opens each section, and points to the next.

export const FILE_HEADER = struct('LE', { segment: [9, 'u16'], endOfFields: [11, 'u16'] });

export const SECTION = struct('LE', { type: [0, 16], next: [16, 'big'], size: [24, 'big'] });
export const SECTION_CHECKED = 72;
export const SECTION_SIZE = 76;

/** The `volume`, `disk` and `data` sections. */
export const VOLUME = struct('LE', {
  mediaType: [0, 'u8'],
  chunks: [4, 'u32'],
  sectorsPerChunk: [8, 'u32'],
  sectorSize: [12, 'u32'],
  sectors: [16, 'u64'],
  mediaFlags: [36, 'u8'],
  compressionLevel: [52, 'u8'],
  /** How many sectors one failed read loses. */
  errorGranularity: [56, 'u32'],
  setId: [64, 16],
});
export const VOLUME_CHECKED = 1048;

/** The volume section of SMART and of the original format. */
export const SHORT_VOLUME = struct('LE', {
  chunks: [4, 'u32'],
  sectorsPerChunk: [8, 'u32'],
  sectorSize: [12, 'u32'],
  sectors: [16, 'u32'],
  signature: [85, 5],
});
export const SMART_SIGNATURE = 'SMART';
export const SHORT_VOLUME_CHECKED = 90;

export const MEDIA_TYPES: Record<number, string> = {
  0x00: 'removable',
  0x01: 'fixed',
  0x03: 'optical',
  0x0e: 'logical',
  0x10: 'memory',
};

export const TABLE = struct('LE', { count: [0, 'u32'], base: [8, 'big'] });
export const TABLE_CHECKED = 20;
export const TABLE_SIZE = 24;
export const ENTRY_SIZE = 4;
/** An entry's top bit. The rest is an offset from the table's base. */
export const ENTRY_COMPRESSED = 2 ** 31;
/** Holds any table that EnCase writes, and the small sections that may follow it. */
export const TABLE_REACH = 512 * KiB;

/** Holds the sections that open a segment, before its first chunk. */
export const OPENING_REACH = 128 * KiB;

export const HASH = struct('LE', { md5: [0, 16] });
export const HASH_CHECKED = 32;
export const DIGEST = struct('LE', { md5: [0, 16], sha1: [16, 20] });
export const DIGEST_CHECKED = 76;

/** Both versions' lists of unreadable sectors: a checked header that starts with a count, then checked entries. */
export const ERRORS = {
  headerChecked: 516,
  entriesAt: 520,
  entrySize: 8,
  entry: struct('LE', { sector: [0, 'u32'], sectors: [4, 'u32'] }),
};

// Version 2: Ex01. A descriptor closes each section, and points to the one before.

export const FILE_HEADER_2 = struct('LE', {
  major: [8, 'u8'],
  compression: [10, 'u16'],
  segment: [12, 'u32'],
  setId: [16, 16],
});
export const COMPRESSION_2 = { none: 0, zlib: 1, bzip2: 2 };

export const SECTION_2 = struct('LE', {
  type: [0, 'u32'],
  flags: [4, 'u32'],
  previous: [8, 'big'],
  dataSize: [16, 'big'],
  descriptorSize: [24, 'u32'],
});
export const SECTION_2_CHECKED = 60;
export const SECTION_2_SIZE = 64;
/** A section's data is padded to a multiple of this. */
export const ALIGNMENT_2 = 16;
export const SECTION_ENCRYPTED = 2;
export const TYPE_2 = {
  device: 0x01,
  case: 0x02,
  table: 0x04,
  errors: 0x05,
  md5: 0x08,
  sha1: 0x09,
  keys: 0x0b,
  next: 0x0d,
  done: 0x0f,
};

export const DRIVE_TYPES: Record<string, string> = {
  a: 'RAM disk',
  c: 'optical',
  f: 'fixed',
  l: 'logical',
  m: 'memory',
  p: 'Palm',
  r: 'removable',
};

export const TABLE_2 = struct('LE', { first: [0, 'big'], count: [8, 'u32'] });
export const TABLE_2_CHECKED = 16;
export const TABLE_2_SIZE = 32;
/** An entry is a 64-bit offset or fill pattern, a 32-bit length and 32 bits of flags. */
export const ENTRY_2 = { size: 16, patternSize: 8, lengthAt: 8, flagsAt: 12 };
export const CHUNK_FLAG = { compressed: 1, checksummed: 2, pattern: 4 };

export const ERRORS_2 = {
  headerChecked: 16,
  entriesAt: 32,
  entrySize: 16,
  entry: struct('LE', { sector: [0, 'u64'], sectors: [8, 'u32'] }),
};
