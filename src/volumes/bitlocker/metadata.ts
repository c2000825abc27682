// BitLocker's boot sector, and the three copies of its metadata: a header, and a tree of tagged entries.
import { crc32 } from 'node:zlib';
import { damaged, throwIfServerFailed, unsupported } from '../../base/error.js';
import { struct, toNumber, type RecordOf } from '../../base/struct.js';
import { alignUp, isPowerOfTwo, KiB, SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { hasMagic } from '../../disk/sample.js';
import { bitLockerMarkIn } from '../probe/bitlocker.js';

export const SIGNATURE = '-FVE-FS-';
export const VISTA = 1;
export const STATE = { decrypted: 1, encrypted: 4 };
export const ROLE = { masterKey: 2, volumeKey: 3, startupKey: 6, description: 7, movedStart: 15 };
export const TYPE = { key: 1, text: 2, stretch: 3, sealed: 5, protector: 8, externalKey: 9, range: 15 };

const COPY_SIZE = 64 * KiB;
const VISTA_COPY_SIZE = 16 * KiB;

export const BOOT = struct('LE', {
  maker: [3, 8],
  sectorSize: [11, 'u16'],
  sectorsPerCluster: [13, 'u8'],
  /** In Vista, where the metadata is. NTFS has the place of its MFT's mirror here. */
  cluster: [56, 'big'],
});

const HEADER = struct('LE', {
  length: [8, 'u16'],
  version: [10, 'u16'],
  state: [12, 'u16'],
  nextState: [14, 'u16'],
  encryptedUpTo: [16, 'u64'],
  converting: [24, 'u32'],
  movedSectors: [28, 'u32'],
  /** In Vista, the cluster of the MFT's mirror. */
  movedTo: [56, 'u64'],
});
const COPIES_AT = 32;
const CHECKSUM = struct('LE', { crc: [4, 'u32'] });
/** It follows the header, and is also the start of a `.bek` file. */
export const DATASET = struct('LE', {
  size: [0, 'u32'],
  guid: [16, 16],
  method: [36, 'u16'],
  created: [40, 'big'],
});
const ENTRY = struct('LE', { size: [0, 'u16'], role: [2, 'u16'], type: [4, 'u16'], version: [6, 'u16'] });

export interface TaggedEntry {
  role: number;
  type: number;
  data: Buffer;
}

export interface MetadataCopy extends RecordOf<typeof HEADER>, RecordOf<typeof DATASET> {
  offsets: number[];
  entries: TaggedEntry[];
}

export interface Metadata extends MetadataCopy {
  boot: Buffer;
  sectorSize: number;
  /** The room that each copy has. */
  copySize: number;
  /** Every sound copy. They differ if Windows was stopped while it wrote them. */
  copies: MetadataCopy[];
  /** Set for "used space only": where the copies of its map are. */
  mapOffsets?: number[];
}

export function entriesIn(bytes: Buffer): TaggedEntry[] {
  const entries = [];
  for (let at = 0; at + ENTRY.size <= bytes.length;) {
    const { size, role, type } = ENTRY.read(bytes, at);
    if (size < ENTRY.size || at + size > bytes.length) break;
    entries.push({ role, type, data: bytes.subarray(at + ENTRY.size, at + size) });
    at += size;
  }
  return entries;
}

export function offsetsIn(bytes: Buffer, at: number, count: number): number[] {
  return Array.from({ length: count }, (_, index) =>
    toNumber(bytes.readBigUInt64LE(at + 8 * index), "an offset in BitLocker's metadata"),
  );
}

async function readCopy(disk: Disk, offset: number): Promise<MetadataCopy | undefined> {
  const bytes = await readBytes(disk, offset, Math.min(COPY_SIZE, disk.size - offset), 'the metadata');
  if (!hasMagic(bytes, SIGNATURE)) return undefined;
  const header = HEADER.read(bytes);
  const length = header.length * (header.version === VISTA ? 1 : 16);
  if (CHECKSUM.read(bytes, length).crc !== crc32(bytes.subarray(0, length))) return undefined;
  const body = bytes.subarray(HEADER.size, length);
  const dataset = DATASET.read(body);
  const entries = entriesIn(body.subarray(DATASET.size, dataset.size));
  return { ...header, ...dataset, offsets: offsetsIn(bytes, COPIES_AT, 3), entries };
}

export async function readMetadata(disk: Disk): Promise<Metadata> {
  const boot = await readBytes(disk, 0, SECTOR, 'the boot sector');
  const { sectorSize, sectorsPerCluster, cluster } = BOOT.read(boot);
  if (!isPowerOfTwo(sectorSize, SECTOR, 4 * KiB)) throw damaged(`its sectors have ${sectorSize} bytes`);
  const clusterSize = sectorSize * sectorsPerCluster;
  const mark = bitLockerMarkIn(boot);
  const copies: MetadataCopy[] = [];
  for (const offset of mark ? offsetsIn(boot, mark.end, 3) : [Number(cluster) * clusterSize]) {
    const copy = await readCopy(disk, offset).catch(throwIfServerFailed);
    if (copy) copies.push(copy);
  }
  const [first] = copies;
  if (!first) throw damaged("no copy of BitLocker's metadata is sound");
  if (first.version !== (mark ? 2 : VISTA))
    throw unsupported(`BitLocker's metadata of version ${first.version} is not supported`);
  return {
    ...first,
    boot,
    sectorSize,
    copySize: mark ? COPY_SIZE : alignUp(VISTA_COPY_SIZE, clusterSize),
    copies,
    mapOffsets: mark?.isUsedSpaceOnly ? offsetsIn(boot, mark.end + 24, 2) : undefined,
  };
}
