// The on-disk structures of qcow2. All are big-endian.
import { struct } from '../../base/struct.js';
import { MiB } from '../../base/units.js';

export const MAGIC = 0x514649fb;

const V2_FIELDS = {
  magic: [0, 'u32'],
  version: [4, 'u32'],
  backingOffset: [8, 'u64'],
  backingLength: [16, 'u32'],
  clusterBits: [20, 'u32'],
  size: [24, 'u64'],
  cryptMethod: [32, 'u32'],
  l1Entries: [36, 'u32'],
  l1Offset: [40, 'u64'],
  refTableOffset: [48, 'u64'],
  refTableClusters: [56, 'u32'],
  snapshotCount: [60, 'u32'],
  snapshotsOffset: [64, 'u64'],
} as const;

export const HEADER_V2 = struct('BE', V2_FIELDS);
export const HEADER = struct('BE', {
  ...V2_FIELDS,
  incompatible: [72, 'big'],
  compatible: [80, 'big'],
  autoclear: [88, 'big'],
  refcountOrder: [96, 'u32'],
  headerLength: [100, 'u32'],
});
/** The first of the optional bytes after the version 3 header: an index into COMPRESSIONS. */
export const COMPRESSION_FIELD_SIZE = 8;
export const COMPRESSIONS = ['zlib', 'zstd'] as const;

export const INCOMPATIBLE = { dirty: 1n, corrupt: 2n, dataFile: 4n, compression: 8n, extendedL2: 16n };
export const COMPATIBLE = { lazyRefcounts: 1n };
/** `writeLog` is vdmount's own, far from the bits that the specification gives out. */
export const AUTOCLEAR = { bitmaps: 1n, rawDataFile: 2n, writeLog: 1n << 60n };
/** Each other bit vouches for something that our changes would not keep true. */
export const KNOWN_AUTOCLEAR = AUTOCLEAR.bitmaps | AUTOCLEAR.rawDataFile;

export const EXTENSION_HEAD = struct('BE', { type: [0, 'u32'], length: [4, 'u32'] });
export const EXTENSION = {
  end: 0,
  backingFormat: 0xe2792aca,
  featureNames: 0x6803f857,
  bitmaps: 0x23852875,
  dataFile: 0x44415441,
  /** `vdms`: vdmount's own state. */
  state: 0x76646d73,
  /** `vdmf`: meaningless bytes, there only while the header is being replaced. An empty one is a seal. */
  filler: 0x76646d66,
  /** `vdml`: where the write log is. */
  writeLog: 0x76646d6c,
};

/** The start of the state extension. JSON follows. */
export const STATE_HEAD = struct('BE', { version: [0, 'u16'], flags: [2, 'u16'] });
export const STATE_VERSION = 1;
/** For an overlay on a volume. A reader that knows of none would lay it on the whole disks. */
export const STATE_VERSION_OF_VOLUME = 2;
/** Set while clusters may be reserved but unused, so that the next writer knows to reclaim them. */
export const STATE_MAY_LEAK = 1;

export const WRITE_LOG = struct('BE', { version: [0, 'u16'], length: [4, 'u32'], offset: [8, 'u64'] });
export const WRITE_LOG_VERSION = 1;

/** Extra data, the id and the name follow, padded to 8 bytes. */
export const SNAPSHOT = struct('BE', {
  l1Offset: [0, 'u64'],
  l1Entries: [8, 'u32'],
  idLength: [12, 'u16'],
  nameLength: [14, 'u16'],
  seconds: [16, 'u32'],
  nanoseconds: [20, 'u32'],
  guestClock: [24, 'big'],
  stateSize: [32, 'u32'],
  extraLength: [36, 'u32'],
});
export const SNAPSHOT_EXTRA = struct('BE', { stateSize: [0, 'u64'], size: [8, 'u64'] });

/** An L1, L2 or refcount table entry. It is handled as two 32-bit halves, to keep bigints off the hot path. */
export const POINTER_SIZE = 8;
export const HIGH = { copied: 0x80000000, compressed: 0x40000000, offset: 0x00ffffff };
export const LOW = { zero: 1, flags: 0x1ff };
export const SUBCLUSTERS = 32;

/** The same limits as QEMU's. */
export const LIMITS = {
  minClusterBits: 9,
  maxClusterBits: 21,
  minExtendedL2ClusterBits: 14,
  refcountOrder: 6,
  backingName: 1023,
  l1Bytes: 32 * MiB,
  refTableBytes: 8 * MiB,
  snapshots: 65536,
  snapshotExtra: 1024,
  snapshotTableBytes: 64 * MiB,
  /** Our own: a first cluster full of empty ones would take twenty times its size in memory. */
  extensions: 1024,
  /** Our own: counting references takes four bytes a cluster. */
  countedClusters: 2 ** 29,
  writeLogBytes: 4 * MiB,
};

export const BITMAPS = struct('BE', { count: [0, 'u32'], length: [8, 'u64'], offset: [16, 'u64'] });
/** An entry of the bitmap directory. Extra data and the name follow, padded to 8 bytes. */
export const BITMAP = struct('BE', {
  tableOffset: [0, 'u64'],
  tableEntries: [8, 'u32'],
  flags: [12, 'u32'],
  type: [16, 'u8'],
  granularityBits: [17, 'u8'],
  nameLength: [18, 'u16'],
  extraLength: [20, 'u32'],
});
export const BITMAP_FLAG = { inUse: 1, auto: 2, extraCompatible: 4 };
export const BITMAP_TYPE_DIRTY = 1;
/** In the last byte of a bitmap table entry with no offset: every bit of that cluster is set. */
export const BITMAP_ALL_ONES = 1;
export const BITMAP_LIMITS = {
  count: 65535,
  directoryBytes: 64 * MiB,
  bytes: 512 * MiB,
  name: 1023,
  minGranularityBits: 9,
  maxGranularityBits: 31,
};
