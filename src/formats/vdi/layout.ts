// VirtualBox's disk image: a header, a map with one entry a block, then the blocks.
import { unsupported } from '../../base/error.js';
import { BIOS_LIMITS, capped, IDE_LIMITS, type Chs, type Geometry } from '../../disk/geometry.js';
import { struct, type RecordOf } from '../../base/struct.js';
import { alignUp, formatSize, MiB, SECTOR } from '../../base/units.js';
import { guidBytes } from '../../base/guid.js';

export const SIGNATURE = 0xbeda107f;

export const HEADER = struct('LE', {
  banner: [0, 64],
  signature: [64, 'u32'],
  minorVersion: [68, 'u16'],
  majorVersion: [70, 'u16'],
  /** Counted from this field on. */
  headerSize: [72, 'u32'],
  type: [76, 'u32'],
  flags: [80, 'u32'],
  comment: [84, 256],
  mapOffset: [340, 'u32'],
  dataOffset: [344, 'u32'],
  /** Both geometries are a `CHS`. Zeros leave them to the hypervisor. */
  geometry: [348, 12],
  sectorSize: [360, 'u32'],
  size: [368, 'u64'],
  blockSize: [376, 'u32'],
  /** Bytes in front of each stored block. */
  blockPrefix: [380, 'u32'],
  blocks: [384, 'u32'],
  storedBlocks: [388, 'u32'],
  uuid: [392, 16],
  modificationUuid: [408, 16],
  parentUuid: [424, 16],
  parentModificationUuid: [440, 16],
  biosGeometry: [456, 12],
  biosSectorSize: [468, 'u32'],
});

export const CHS = struct('LE', { cylinders: [0, 'u32'], heads: [4, 'u32'], sectors: [8, 'u32'] });

export type Header = RecordOf<typeof HEADER>;

export const TYPE = { dynamic: 1, fixed: 2, undo: 3, differencing: 4 };

export const ENTRY_SIZE = 4;
/** Map entries that are not the index of a stored block. */
export const ABSENT = 0xffffffff;
export const ZEROED = 0xfffffffe;

/** The only block size that QEMU reads. */
export const BLOCK_SIZE = MiB;
export const MAX_QEMU_BLOCKS = 0x1fffff80;

/** Where the parts of an image that vdmount makes lie. */
export interface Plan {
  /** The disk's size, in whole sectors. */
  size: number;
  blocks: number;
  mapOffset: number;
  dataOffset: number;
}

/** The map may have `extraBlocks` beyond the end of the disk. */
export function planFor(diskSize: number, extraBlocks = 0): Plan {
  const blocks = Math.ceil(diskSize / BLOCK_SIZE) + extraBlocks;
  if (blocks > MAX_QEMU_BLOCKS) {
    const limit = formatSize(MAX_QEMU_BLOCKS * BLOCK_SIZE);
    throw unsupported(`a VDI holds less than ${limit}, and this disk has ${formatSize(diskSize)}`);
  }
  const dataOffset = alignUp(SECTOR + blocks * ENTRY_SIZE, BLOCK_SIZE);
  return { size: alignUp(diskSize, SECTOR), blocks, mapOffset: SECTOR, dataOffset };
}

function chsBytes(chs: Chs | undefined, limits: Chs): Buffer {
  return CHS.write(Buffer.alloc(CHS.size), chs ? capped(chs, limits) : {});
}

/** The first sector of an image with no parent. */
export function newHeader(
  plan: Plan,
  image: { type: number; storedBlocks: number; uuid: string; modificationUuid: string },
  { physical, bios }: Geometry = {},
): Buffer {
  return HEADER.write(Buffer.alloc(SECTOR), {
    ...plan,
    ...image,
    banner: Buffer.from('<<< Oracle VM VirtualBox Disk Image >>>\n'),
    signature: SIGNATURE,
    majorVersion: 1,
    minorVersion: 1,
    headerSize: HEADER.size - HEADER.offsetOf('headerSize'),
    sectorSize: SECTOR,
    biosSectorSize: SECTOR,
    blockSize: BLOCK_SIZE,
    geometry: chsBytes(physical, IDE_LIMITS),
    biosGeometry: chsBytes(bios, BIOS_LIMITS),
    uuid: guidBytes(image.uuid),
    modificationUuid: guidBytes(image.modificationUuid),
  });
}
