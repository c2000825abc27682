// Apple's Universal Disk Image Format: a data fork, the block tables, and a trailer.
import { struct, type RecordOf } from '../../base/struct.js';
import { MiB } from '../../base/units.js';

/** The signature, version 4, and the trailer's length. */
export const TRAILER_MAGIC = 'koly\0\0\0\x04\0\0\x02\0';
export const TABLE_MAGIC = 'mish';

export const CHECKSUM = struct('BE', { type: [0, 'u32'], bits: [4, 'u32'], value: [8, 128] });
export const NO_CHECKSUM = 0;
export const CHECKSUM_TYPES: Record<number, { algorithm: string; length: number }> = {
  2: { algorithm: 'crc32', length: 4 },
  4: { algorithm: 'md5', length: 16 },
};

export const TRAILER = struct('BE', {
  dataAt: [24, 'u64'],
  dataLength: [32, 'u64'],
  resourcesAt: [40, 'u64'],
  resourcesLength: [48, 'u64'],
  segment: [56, 'u32'],
  segments: [60, 'u32'],
  setId: [64, 16],
  dataChecksum: [80, 136],
  listAt: [216, 'u64'],
  listLength: [224, 'u64'],
  masterChecksum: [352, 136],
  sectors: [492, 'u64'],
});
export type Trailer = RecordOf<typeof TRAILER>;

export const RESOURCE_FORK = struct('BE', { dataAt: [0, 'u32'], dataLength: [8, 'u32'] });
/** Each resource has its length in front. */
export const RESOURCE_PREFIX = 4;

/** One for each partition. Its chunks follow. */
export const TABLE = struct('BE', {
  firstSector: [8, 'u64'],
  sectors: [16, 'u64'],
  dataAt: [24, 'u64'],
  checksum: [64, 136],
  chunkCount: [200, 'u32'],
});

/** `sector` and `at` count from the table's `firstSector` and `dataAt`. A chunk without data may hold anything in the last two. */
export const CHUNK = struct('BE', {
  type: [0, 'u32'],
  sector: [8, 'u64'],
  sectors: [16, 'u64'],
  at: [24, 'big'],
  storedLength: [32, 'big'],
});

export const TYPE = {
  zero: 0,
  raw: 1,
  /** Free space. It reads as zeros, and no checksum covers it. */
  ignored: 2,
  comment: 0x7ffffffe,
  ADC: 0x80000004,
  zlib: 0x80000005,
  bzip2: 0x80000006,
  LZFSE: 0x80000007,
  LZMA: 0x80000008,
  end: 0xffffffff,
};

export const LIMITS = {
  segments: 10_000,
  tables: 4096,
  /** All block tables together: 800 GiB of data in chunks of the usual size. */
  tableBytes: 32 * MiB,
  propertyList: 96 * MiB,
  /** A compressed chunk, stored or decoded. */
  chunk: 64 * MiB,
};

/** The largest property list that QEMU takes. It takes no chunk of data over `LIMITS.chunk` either. */
export const MAX_QEMU_LIST = 16 * MiB;
