// VMDK's binary records and limits. Places and lengths in them count sectors, unless a name says bytes.
import { struct } from '../../base/struct.js';
import { KiB, MiB, TiB } from '../../base/units.js';

/** VMware's largest disk is 62 TiB, which makes about 32,000 extents when split. */
export const MAX_DISK_SIZE = 1024 * TiB;
export const MAX_EXTENTS = 65_536;
export const MAX_DESCRIPTOR_BYTES = 4 * MiB;
export const MAX_LINES = MAX_EXTENTS + 4096;
export const MAX_LINE_LENGTH = 64 * KiB;
/** Real grains are 512 bytes to 1 MiB, and real tables have 512 or 4,096 entries. */
export const MAX_GRAIN_BYTES = 1024 * MiB;
export const MAX_COMPRESSED_GRAIN_BYTES = 4 * MiB;
export const MAX_TABLE_ENTRIES = 65_536;
/** How many files of a folder are looked into for the descriptor of an extent. */
export const MAX_CANDIDATES = 4096;

export const NO_PARENT_CID = 'ffffffff';
export const UUID_PATTERN = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;

// Hosted sparse extents: Workstation, VirtualBox, QEMU and streams.

export const HOSTED_MAGIC = 'KDMV';
export const HOSTED_HEADER = struct('LE', {
  magic: [0, 4],
  version: [4, 'u32'],
  flags: [8, 'u32'],
  capacity: [12, 'u64'],
  grain: [20, 'u64'],
  descriptorAt: [28, 'u64'],
  descriptorLength: [36, 'u64'],
  tableEntries: [44, 'u32'],
  spareDirectoryAt: [48, 'big'],
  directoryAt: [56, 'big'],
  grainsAt: [64, 'big'],
  lineEnds: [73, 4],
  compression: [77, 'u16'],
});
export const NEWEST_HOSTED_VERSION = 3;
export const FLAG = {
  lineEnds: 1 << 0,
  spareDirectory: 1 << 1,
  zeroedGrains: 1 << 2,
  compressed: 1 << 16,
  markers: 1 << 17,
};
/** Changed by a transfer in text mode. */
export const LINE_ENDS = '\n \r\n';
export const COMPRESSION = { none: 0, zlib: 1 };
/** `directoryAt` of a stream, whose footer holds the real value. */
export const DIRECTORY_IN_FOOTER = 2n ** 64n - 1n;
/** The table entry for zeros that hide the parent. */
export const ZEROED_ENTRY = 1;
export const ENTRY_BYTES = 4;

export const GRAIN_MARKER = struct('LE', { sector: [0, 'big'], bytes: [8, 'u32'] });
export const METADATA_MARKER = struct('LE', { bytes: [8, 'u32'], type: [12, 'u32'] });
export const FOOTER_MARKER_TYPE = 3;

// VMFS sparse extents: ESX snapshots.

export const COWD_MAGIC = 'COWD';
export const COWD_HEADER = struct('LE', {
  version: [4, 'u32'],
  capacity: [12, 'u32'],
  grain: [16, 'u32'],
  directoryAt: [20, 'u32'],
  directoryEntries: [24, 'u32'],
});
export const COWD_VERSION = 1;
export const COWD_TABLE_ENTRIES = 4096;

// Space-efficient sparse extents: ESXi snapshots since VMFS 6.

export const SE_MAGIC = '\xbe\xba\xfe\xca\0\0\0\0';
export const SE_HEADER = struct('LE', {
  version: [8, 'big'],
  capacity: [16, 'u64'],
  grain: [24, 'u64'],
  tableLength: [32, 'u64'],
  flags: [40, 'big'],
  stateAt: [80, 'u64'],
  directoryAt: [128, 'u64'],
  directoryLength: [136, 'u64'],
  tablesAt: [144, 'u64'],
  grainsAt: [192, 'u64'],
});
export const SE_VERSION = 0x2_0000_0001n;
export const SE_STATE_MAGIC = 0xcafecafen;
export const SE_STATE = struct('LE', { magic: [0, 'big'], replayJournal: [24, 'big'] });
export const SE_ENTRY_BYTES = 8;
/** The upper half of a directory entry whose lower half is a table's number. */
export const SE_TABLE_PRESENT = 0x1000_0000;
/** The top four bits of a table entry. */
export const SE_GRAIN = { unmapped: 1, zero: 2, stored: 3 };
