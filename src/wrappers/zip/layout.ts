// The records of a zip archive.
import { struct } from '../../base/struct.js';
import { MiB } from '../../base/units.js';

export const MAX_ENTRIES = 500_000;
export const MAX_DIRECTORY_BYTES = 256 * MiB;
export const MAX_COMMENT = 0xffff;

export const SIGNATURE = {
  local: 'PK\x03\x04',
  central: 'PK\x01\x02',
  end: 'PK\x05\x06',
  end64: 'PK\x06\x06',
  locator: 'PK\x06\x07',
  /** Starts the first of several volumes. */
  split: 'PK\x07\x08',
  /** Starts an archive that was to be split, and fitted into one volume. */
  unsplit: 'PK00',
};

/** Precedes each entry's data. Its sizes and CRC may be left out, so those of the directory count. */
export const LOCAL_HEADER = struct('LE', { nameLength: [26, 'u16'], extraLength: [28, 'u16'] });

/** Followed by the name, the extra fields and the comment. */
export const CENTRAL_HEADER = struct('LE', {
  flags: [8, 'u16'],
  method: [10, 'u16'],
  crc32: [16, 'u32'],
  storedSize: [20, 'u32'],
  size: [24, 'u32'],
  nameLength: [28, 'u16'],
  extraLength: [30, 'u16'],
  commentLength: [32, 'u16'],
  volume: [34, 'u16'],
  unixMode: [40, 'u16'],
  headerAt: [42, 'u32'],
});

/** Followed by the archive's comment. Volumes count from 0. */
export const END = struct('LE', {
  lastVolume: [4, 'u16'],
  directoryVolume: [6, 'u16'],
  count: [10, 'u16'],
  directorySize: [12, 'u32'],
  directoryAt: [16, 'u32'],
  commentLength: [20, 'u16'],
});

/** Directly precedes END in a zip64 archive, and says where END64 is. */
export const LOCATOR = struct('LE', { volume: [4, 'u32'], at: [8, 'u64'], volumes: [16, 'u32'] });

export const END64 = struct('LE', {
  directoryVolume: [20, 'u32'],
  count: [32, 'u64'],
  directorySize: [40, 'u64'],
  directoryAt: [48, 'u64'],
});

export const FLAG = { encrypted: 0x1, lzmaEndMarker: 0x2, dataDescriptor: 0x8, utf8: 0x800 };
export const EXTRA = { zip64: 0x0001, unicodePath: 0x7075 };
export const METHOD = { stored: 0, deflate: 8, deflate64: 9, bzip2: 12, lzma: 14, zstd: 93, xz: 95 };

/** What a field of 32 bits holds if its value is in the zip64 extra field. */
export const IN_ZIP64 = 0xffffffff;
/** macOS's Archive Utility writes no zip64, and lets sizes and offsets wrap at this. */
export const WRAP = 2 ** 32;
