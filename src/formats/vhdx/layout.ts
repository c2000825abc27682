// Hyper-V's disk image, as [MS-VHDX] lays it out: two headers, two region tables, a log of metadata
// changes, a metadata region, and a block table that also points to the sector bitmaps.
import crc32c from 'crc-32/crc32c.js';
import { struct, type RecordOf } from '../../base/struct.js';
import { KiB, MiB, TiB } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';

/** Everything after the headers lies on multiples of this. */
export const ALIGNMENT = MiB;

export const IDENTIFIER = struct('LE', { creator: [8, 512] });

export const HEADER_OFFSETS = [64 * KiB, 128 * KiB];
export const HEADER_SIZE = 4 * KiB;
export const HEADER = struct('LE', {
  sequence: [8, 'big'],
  fileWriteGuid: [16, 16],
  /** Changes when the guest's data does. Children record it. */
  dataWriteGuid: [32, 16],
  /** Null if the log is empty. */
  logGuid: [48, 16],
  logVersion: [64, 'u16'],
  version: [66, 'u16'],
  logLength: [68, 'u32'],
  logOffset: [72, 'u64'],
});
export type Header = RecordOf<typeof HEADER>;

/** Of the region tables and the metadata table alike. */
export const TABLE_SIZE = 64 * KiB;
export const MAX_TABLE_ENTRIES = 2047;

export const REGION_TABLE_OFFSETS = [192 * KiB, 256 * KiB];
export const REGION_TABLE = struct('LE', { count: [8, 'u32'], reserved: [12, 'u32'] });
export const REGION = struct('LE', {
  guid: [0, 16],
  offset: [16, 'u64'],
  length: [24, 'u32'],
  flags: [28, 'u32'],
});
export const REGION_REQUIRED = 1;
export const REGIONS = {
  blocks: '2dc27766-f623-4200-9d64-115e9bfd4a08',
  metadata: '8b7ca206-4790-4b9a-b8fe-575f050f886e',
};

export const METADATA_TABLE = struct('LE', { count: [10, 'u16'], reserved: [12, 20] });
export const ITEM = struct('LE', {
  guid: [0, 16],
  offset: [16, 'u32'],
  length: [20, 'u32'],
  flags: [24, 'u32'],
  reserved: [28, 'u32'],
});
export const ITEM_FLAG = { user: 1, ofDisk: 2, required: 4 };
export const MAX_ITEM_SIZE = MiB;
export const ITEMS = {
  'file parameters': 'caa16737-fa36-4d43-b3b6-33f0aa44e76b',
  'disk size': '2fa54224-cd1b-4876-b211-5dbed83bf4b8',
  'disk ID': 'beca12ab-b2e6-4523-93ef-c309e000c746',
  'logical sector size': '8141bf1d-a96f-4709-ba47-f233a8faab5f',
  'physical sector size': 'cda348c7-445d-4471-9cc9-e9885251c556',
  'parent locator': 'a8d35f2d-b30b-454d-abf7-d3d84834ab0c',
};

export const FILE_PARAMETERS = struct('LE', { blockSize: [0, 'u32'], flags: [4, 'u32'] });
export const FILE_FLAG = { fixed: 1, hasParent: 2 };
export const DISK_SIZE = struct('LE', { size: [0, 'u64'] });
export const DISK_ID = struct('LE', { guid: [0, 16] });
export const SECTOR_SIZE = struct('LE', { size: [0, 'u32'] });
export const MAX_BLOCK_SIZE = 256 * MiB;
export const MAX_SIZE = 64 * TiB;

export const LOCATOR = struct('LE', { type: [0, 16], count: [18, 'u16'] });
export const LOCATOR_TYPE = 'b04aefb7-d19e-4a81-b789-25b8e9445913';
export const LOCATOR_ENTRY = struct('LE', {
  keyOffset: [0, 'u32'],
  valueOffset: [4, 'u32'],
  keyLength: [8, 'u16'],
  valueLength: [10, 'u16'],
});

/** A block table entry has a state in its low 3 bits, and an offset in MiB from bit 20 on. */
export const ENTRY_SIZE = 8;
export const STATE = {
  absent: 0,
  undefined: 1,
  zero: 2,
  unmapped: 3,
  unmappedBefore1: 5,
  present: 6,
  partial: 7,
};
/** A chunk is the blocks that one sector bitmap covers. The bitmap's entry follows theirs. */
export const BITMAP_SIZE = MiB;

export const LOG_SECTOR = 4 * KiB;
export const LOG_ENTRY = struct('LE', {
  length: [8, 'u32'],
  /** Where in the log the oldest entry lies that is still needed. */
  tail: [12, 'u32'],
  sequence: [16, 'big'],
  descriptors: [24, 'u32'],
  logGuid: [32, 16],
  /** The file was at least this long when the entry was written. */
  flushedFileSize: [48, 'big'],
  /** All the file's structures fit into this length. */
  lastFileSize: [56, 'big'],
});
export const ZERO_DESCRIPTOR = struct('LE', {
  length: [8, 'big'],
  offset: [16, 'big'],
  sequence: [24, 'big'],
});
/** It holds the first and last bytes of its sector, whose places in the log hold `DATA_SECTOR`'s fields. */
export const DATA_DESCRIPTOR = struct('LE', { last: [4, 4], first: [8, 8] });
export const DATA_SECTOR = struct('LE', {
  sequenceHigh: [4, 'u32'],
  data: [8, 4084],
  sequenceLow: [4092, 'u32'],
});

/** Headers, region tables and log entries start with a magic and a CRC-32C of the whole, itself zeroed. */
export function hasValidChecksum(bytes: Buffer, magic: string): boolean {
  if (!hasMagic(bytes, magic)) return false;
  const start = crc32c.buf(Buffer.concat([bytes.subarray(0, 4)], 8));
  return crc32c.buf(bytes.subarray(8), start) === bytes.readInt32LE(4);
}

/** Gives a structure, whose first eight bytes are still zeros, its magic and checksum. */
export function seal(bytes: Buffer, magic: string): void {
  bytes.write(magic);
  bytes.writeInt32LE(crc32c.buf(bytes), 4);
}
