// Volumes that begin with a PC boot sector: FAT, exFAT, NTFS, ReFS and BitLocker.
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { isPowerOfTwo, KiB, MiB, SECTOR } from '../../base/units.js';
import type { Range } from '../../disk/salvage.js';
import { hasMagic } from '../../disk/sample.js';
import { FAT_BOOT, FAT_FIRST_CLUSTER, FAT_KINDS, FAT_ROOT_ENTRY, fatAreasOf } from '../unallocated/layout.js';
import { bitLockerMarkIn } from './bitlocker.js';
import { paddedText, type VolumeProbe } from './volume.js';

const MAKER_AT = 3;
/** A label that was given late lies behind the files' entries. No root directory of FAT is longer than this. */
const MOST_OF_ROOT = 2 * MiB;
const ROOT_PIECE = 64 * KiB;
const LINK = 4;

const FAT_EXTRAS = struct('LE', { media: [21, 'u8'], rootCluster: [44, 'u32'] });
const FAT_ENTRY = struct('LE', { name: [0, 11], attributes: [11, 'u8'], cluster: [26, 'u16'] });
const FAT_DELETED = 0xe5;
/** Long names set the label's bit too, with the three below it. */
function isFatLabel(entry: Buffer): boolean {
  const { name, attributes, cluster } = FAT_ENTRY.read(entry);
  return (
    cluster === 0 && name[0] !== FAT_DELETED && (attributes & 0x18) === 0x08 && (attributes & 0x3f) !== 0x0f
  );
}

/** Stands for a first letter that would mark the entry as deleted. */
const FAT_ESCAPED = 0x05;
/** A volume does not say which code page DOS had. This one is also what dosfstools and mtools assume. */
const FAT_CODE_PAGE = 'cp850';

const EXFAT_BOOT = struct('LE', {
  sectors: [72, 'big'],
  fatSector: [80, 'u32'],
  heapSector: [88, 'u32'],
  rootCluster: [96, 'u32'],
  sectorShift: [108, 'u8'],
  clusterShift: [109, 'u8'],
});
const EXFAT_LABEL = struct('LE', { type: [0, 'u8'], characters: [1, 'u8'], text: [2, 30] });
const EXFAT_LABEL_TYPE = 0x83;

const NTFS_BOOT = struct('LE', {
  sectorSize: [11, 'u16'],
  sectorsPerCluster: [13, 'u8'],
  sectors: [40, 'big'],
  mftCluster: [48, 'big'],
  clustersPerRecord: [64, 'u8'],
});
const NTFS_RECORD = struct('LE', { fixupsAt: [4, 'u16'], attributesAt: [20, 'u16'] });
const NTFS_ATTRIBUTE = struct('LE', {
  type: [0, 'u32'],
  length: [4, 'u32'],
  valueLength: [16, 'u32'],
  valueAt: [20, 'u16'],
});
const NTFS_VOLUME_RECORD = 3;
const NTFS_VOLUME_NAME = 0x60;

/** Where a volume keeps its clusters, and the table of 32-bit links between them. */
interface Heap {
  fatAt: number;
  at: number;
  cluster: number;
}

async function* chainFrom(volume: Disk, { fatAt, at, cluster }: Heap, first: number): AsyncIterable<Range> {
  const { mask, bad } = FAT_KINDS[32];
  const seen = new Set<number>();
  for (let next = first; next >= FAT_FIRST_CLUSTER && next < bad && !seen.has(next);) {
    seen.add(next);
    yield { offset: at + (next - FAT_FIRST_CLUSTER) * cluster, length: cluster };
    next = (await readBytes(volume, fatAt + next * LINK, LINK, 'the FAT')).readUInt32LE() & mask;
  }
}

/** The first entry of a FAT or exFAT directory that `isLabel` takes. */
async function labelEntry(
  volume: Disk,
  root: AsyncIterable<Range> | Range[],
  isLabel: (entry: Buffer) => boolean,
): Promise<Buffer | undefined> {
  let seen = 0;
  for await (const { offset, length } of root) {
    for (let done = 0; done < length; done += ROOT_PIECE) {
      const bytes = await readBytes(
        volume,
        offset + done,
        Math.min(length - done, ROOT_PIECE),
        'the root directory',
      );
      for (let at = 0; at < bytes.length; at += FAT_ROOT_ENTRY) {
        const entry = bytes.subarray(at, at + FAT_ROOT_ENTRY);
        if (!entry[0] || (seen += FAT_ROOT_ENTRY) > MOST_OF_ROOT) return undefined;
        if (isLabel(entry)) return entry;
      }
    }
  }
  return undefined;
}

const fat: VolumeProbe = (head) => {
  const boot = FAT_BOOT.read(head);
  const { media, rootCluster } = FAT_EXTRAS.read(head);
  const { sectorSize, sectorsPerCluster, reservedSectors, fats, rootEntries: rootCount } = boot;
  if (!isPowerOfTwo(sectorSize, 128, 32 * KiB) || !isPowerOfTwo(sectorsPerCluster, 1, 128)) return undefined;
  if (reservedSectors === 0 || fats < 1 || fats > 4 || media < 0xf0) return undefined;
  const { fatAt, fatSize, rootAt, dataAt, size, clusterSize, bits } = fatAreasOf(boot);
  if (fatSize === 0 || size <= dataAt) return undefined;
  const heap = { fatAt, at: dataAt, cluster: clusterSize };
  return {
    type: 'vfat',
    name: `FAT${bits}`,
    size,
    sectorSize,
    // The boot sector has a label too, which Windows neither shows nor keeps up to date.
    async readLabel(volume) {
      const root =
        bits === 32
          ? chainFrom(volume, heap, rootCluster)
          : [{ offset: rootAt, length: rootCount * FAT_ROOT_ENTRY }];
      const entry = await labelEntry(volume, root, isFatLabel);
      if (!entry) return undefined;
      const { name } = FAT_ENTRY.read(entry);
      if (name[0] === FAT_ESCAPED) name[0] = FAT_DELETED;
      return paddedText(name, FAT_CODE_PAGE);
    },
  };
};

const exfat: VolumeProbe = (head) => {
  if (!hasMagic(head, 'EXFAT   ', MAKER_AT)) return undefined;
  const { sectors, fatSector, heapSector, rootCluster, sectorShift, clusterShift } = EXFAT_BOOT.read(head);
  const sectorSize = 2 ** sectorShift;
  const cluster = sectorSize * 2 ** clusterShift;
  if (!isPowerOfTwo(sectorSize, SECTOR, 4 * KiB) || cluster > 32 * MiB) return undefined;
  return {
    type: 'exfat',
    name: 'exFAT',
    size: Number(sectors) * sectorSize,
    sectorSize,
    async readLabel(volume) {
      const heap = { fatAt: fatSector * sectorSize, at: heapSector * sectorSize, cluster };
      const entry = await labelEntry(
        volume,
        chainFrom(volume, heap, rootCluster),
        ([type]) => type === EXFAT_LABEL_TYPE,
      );
      const label = entry && EXFAT_LABEL.read(entry);
      return label?.text.toString('utf16le', 0, label.characters * 2);
    },
  };
};

function ntfsLabel(record: Buffer): string | undefined {
  if (!hasMagic(record, 'FILE')) return undefined;
  const { fixupsAt, attributesAt } = NTFS_RECORD.read(record);
  // Each sector's last two bytes are kept in a list, and a serial number stands in their place.
  for (let sector = 1; sector * SECTOR <= record.length; sector++) {
    record.copy(record, sector * SECTOR - 2, fixupsAt + sector * 2, fixupsAt + sector * 2 + 2);
  }
  for (let at = attributesAt; ;) {
    const { type, length, valueAt, valueLength } = NTFS_ATTRIBUTE.read(record, at);
    if (type === NTFS_VOLUME_NAME)
      return record.toString('utf16le', at + valueAt, at + valueAt + valueLength);
    if (type > NTFS_VOLUME_NAME || length === 0) return undefined;
    at += length;
  }
}

const ntfs: VolumeProbe = (head) => {
  if (!hasMagic(head, 'NTFS    ', MAKER_AT)) return undefined;
  const { sectorSize, sectorsPerCluster, sectors, mftCluster, clustersPerRecord } = NTFS_BOOT.read(head);
  if (!isPowerOfTwo(sectorSize, 256, 4 * KiB)) return undefined;
  // In both fields, a negative byte is a power of two.
  const cluster = sectorSize * (sectorsPerCluster > 128 ? 2 ** (256 - sectorsPerCluster) : sectorsPerCluster);
  const record = clustersPerRecord > 127 ? 2 ** (256 - clustersPerRecord) : clustersPerRecord * cluster;
  return {
    type: 'ntfs',
    name: 'NTFS',
    // The count leaves out the copy of the boot sector at the end.
    size: (Number(sectors) + 1) * sectorSize,
    sectorSize,
    async readLabel(volume) {
      if (record > 64 * KiB) return undefined;
      const at = Number(mftCluster) * cluster + NTFS_VOLUME_RECORD * record;
      return ntfsLabel(await readBytes(volume, at, record, 'the record of the volume'));
    },
  };
};

const bitLocker: VolumeProbe = (head) =>
  hasMagic(head, '-FVE-FS-', MAKER_AT) || bitLockerMarkIn(head)
    ? { type: 'BitLocker', name: 'BitLocker', sectorSize: FAT_BOOT.read(head).sectorSize }
    : undefined;

const refs: VolumeProbe = (head) =>
  hasMagic(head, 'ReFS\0\0\0\0', MAKER_AT) ? { type: 'ReFS', name: 'ReFS' } : undefined;

export const MICROSOFT_PROBES = [bitLocker, ntfs, exfat, refs, fat];

/** Whether a sector is the first of such a volume. */
export function isBootSector(sector: Buffer): boolean {
  return MICROSOFT_PROBES.some((probe) => probe(sector));
}
