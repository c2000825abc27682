// Microsoft's Virtual Hard Disk. A fixed one is the disk's bytes and a footer. The others start with a
// copy of the footer and a header, and keep each block behind a bitmap of the sectors that it holds.
import { unsupported } from '../../base/error.js';
import { capacityOf, type Chs, type Geometry } from '../../disk/geometry.js';
import { struct, type RecordOf } from '../../base/struct.js';
import { alignUp, formatSize, GiB, SECTOR } from '../../base/units.js';
import { guidBytes } from '../../base/guid.js';

export const FOOTER_MAGIC = 'conectix';
export const HEADER_MAGIC = 'cxsparse';
export const VERSION = 0x00010000;
export const NO_OFFSET = 0xffffffffffffffffn;

export const FOOTER = struct('BE', {
  magic: [0, 8],
  features: [8, 'u32'],
  version: [12, 'u32'],
  headerOffset: [16, 'big'],
  /** Seconds since `EPOCH_MS`. */
  created: [24, 'u32'],
  creator: [28, 4],
  creatorVersion: [32, 'u32'],
  creatorSystem: [36, 4],
  originalSize: [40, 'big'],
  size: [48, 'big'],
  cylinders: [56, 'u16'],
  heads: [58, 'u8'],
  sectors: [59, 'u8'],
  type: [60, 'u32'],
  checksum: [64, 'u32'],
  uuid: [68, 16],
  savedState: [84, 'u8'],
  reserved: [85, 427],
});

export const HEADER = struct('BE', {
  magic: [0, 8],
  nextOffset: [8, 'big'],
  tableOffset: [16, 'u64'],
  version: [24, 'u32'],
  blocks: [28, 'u32'],
  blockSize: [32, 'u32'],
  checksum: [36, 'u32'],
  parentUuid: [40, 16],
  /** UTF-16, big-endian. */
  parentName: [64, 512],
  locators: [576, 192],
  reserved: [768, 256],
});

export const LOCATOR = struct('BE', { platform: [0, 4], length: [8, 'u32'], offset: [16, 'big'] });

export type Footer = RecordOf<typeof FOOTER>;
export type Header = RecordOf<typeof HEADER>;

export const TYPE = { fixed: 2, dynamic: 3, differencing: 4 };
export const EPOCH_MS = Date.UTC(2000, 0, 1);

/** A table entry is the sector at which a block's bitmap starts, or `ABSENT`. */
export const ENTRY_SIZE = 4;
export const ABSENT = 0xffffffff;

/** The most that Windows and QEMU open. */
export const MAX_SIZE = 2040 * GiB;
const MAX_GEOMETRY = { cylinders: 65535, heads: 16, sectors: 255 };

/** The one feature bit that is always set. */
const FEATURES = 2;
/** Tells QEMU to trust the size and not the geometry, which would cut the disk short. */
const EXACT_SIZE_CREATOR = 'qem2';

type Summed = typeof FOOTER | typeof HEADER;

export function bitmapSize(blockSize: number): number {
  return alignUp(blockSize / SECTOR / 8, SECTOR);
}

function checksumOf(record: Summed, bytes: Buffer): number {
  const sum = (part: Buffer): number => part.reduce((total, byte) => total + byte, 0);
  const at = record.offsetOf('checksum');
  return ~(sum(bytes) - sum(bytes.subarray(at, at + 4))) >>> 0;
}

export function isSealed(record: Summed, bytes: Buffer): boolean {
  return bytes.readUInt32BE(record.offsetOf('checksum')) === checksumOf(record, bytes);
}

/** Sets the checksum, and returns `bytes`. */
export function seal(record: Summed, bytes: Buffer): Buffer {
  return record.write(bytes, { checksum: checksumOf(record, bytes) });
}

/** The size that a footer's geometry gives, unless the disk is too large for any geometry. */
export function sizeByGeometry(footer: Footer): number | undefined {
  return capacityOf(footer) === capacityOf(MAX_GEOMETRY) ? undefined : capacityOf(footer);
}

/** The geometry that the specification derives from a size. It may cover a little less. */
function geometryBySize(size: number): Chs {
  const total = Math.min(size, capacityOf(MAX_GEOMETRY)) / SECTOR;
  const fewestHeads = Math.max(4, Math.ceil(Math.floor(total / 17) / 1024));
  const choices = [
    { heads: Math.min(fewestHeads, 16), sectors: 17, below: 1024 },
    { heads: 16, sectors: 31, below: 1024 },
    { heads: 16, sectors: 63, below: 65535 },
  ];
  const { heads, sectors } = choices.find((it) => total < it.below * it.heads * it.sectors) ?? MAX_GEOMETRY;
  return { cylinders: Math.floor(total / heads / sectors), heads, sectors };
}

/** A footer has room for the drive's geometry alone, and that must span the disk. */
export function footerGeometry(size: number, { physical }: Geometry = {}): Chs {
  return physical && physical.cylinders <= MAX_GEOMETRY.cylinders
    ? physical
    : geometryBySize(alignUp(size, SECTOR));
}

/** The footer for a disk, whose size it rounds up to whole sectors. A dynamic image's header follows its copy. */
export function newFooter(
  diskSize: number,
  image: { type: number; uuid: string; created: number },
  geometry?: Geometry,
): Buffer {
  if (diskSize > MAX_SIZE) {
    throw unsupported(
      `a VHD holds at most ${MAX_SIZE / GiB} GiB, and this disk has ${formatSize(diskSize)}; use VDI or VMDK`,
    );
  }
  const size = alignUp(diskSize, SECTOR);
  const footer = FOOTER.write(Buffer.alloc(FOOTER.size), {
    ...image,
    ...footerGeometry(size, geometry),
    magic: Buffer.from(FOOTER_MAGIC),
    features: FEATURES,
    version: VERSION,
    headerOffset: image.type === TYPE.fixed ? NO_OFFSET : BigInt(FOOTER.size),
    creator: Buffer.from(EXACT_SIZE_CREATOR),
    creatorVersion: VERSION,
    creatorSystem: Buffer.from('Wi2k'),
    originalSize: BigInt(size),
    size: BigInt(size),
    uuid: guidBytes(image.uuid),
  });
  return seal(FOOTER, footer);
}
