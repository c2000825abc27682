// The table for a bare volume. The partition is exactly the volume, and the gap before it is as long as makes it end
// with a cylinder: a BIOS takes the disk's heads and sectors from that end, and DOS takes them from the boot sector.
import { createHash } from 'node:crypto';
import { alignUp, formatSize, MiB, SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { BIOS_LIMITS, IDE_LIMITS, isUsable, type Chs } from '../../disk/geometry.js';
import type { Contents } from '../partitions/contents.js';
import { BOOT_SECTOR, BOOT_SIGNATURE, MBR_ACTIVE, MBR_ENTRY } from '../partitions/layout.js';
import { DISC_TYPES } from '../partitions/truncation.js';
import { readHead, type VolumeSignature } from '../probe/index.js';
import { BOOT_CODE } from './boot-code.js';
import { EXFAT_BOOT_SECTORS, PARAMETERS } from './boot-sectors.js';
import { diskSizeOf, geometryOf, tableAt, type Layout } from './layout.js';

type Track = Omit<Chs, 'cylinders'>;

/** By the volume's type. Any other gets Linux's. */
const PARTITION_TYPES: Record<string, number> = {
  ...{ ntfs: 0x07, exfat: 0x07, hpfs: 0x07, ReFS: 0x07, BitLocker: 0x07 },
  ...{ swap: 0x82, swsuspend: 0x82, LVM2_member: 0x8e, linux_raid_member: 0xfd, crypto_LUKS: 0xe8 },
  ...{ hfs: 0xaf, hfsplus: 0xaf, apfs: 0xaf, ufs: 0xa5, zfs_member: 0xbf, minix: 0x81, befs: 0xeb },
};
const LINUX = 0x83;
/** DOS before 3.31 counts sectors in 16 bits, and looks only at the types that promise to fit. */
const SMALL_DISK = 2 ** 16;
/** Those whose boot sector has DOS's parameters. */
const WITH_PARAMETERS = ['vfat', 'ntfs', 'hpfs'];
/** What a BIOS gives a disk, by its size. */
const TRANSLATIONS = [16, 32, 64, 128, 255].map((heads) => ({ heads, sectors: BIOS_LIMITS.sectors }));
/** For the systems that count no cylinders. GRUB needs the room. */
const WIDE_GAP = MiB / SECTOR;
/** With the longest gap, a volume of this size still ends at a sector that a table can name. */
const LARGEST = (2 ** 32 - 1 - WIDE_GAP - BIOS_LIMITS.heads * BIOS_LIMITS.sectors) * SECTOR;
const DISK_SIGNATURE_AT = 440;

/** Why a disk of these contents cannot get a table. `sectorSize` is what its image records. */
export function obstacleTo(
  { table, volume }: Contents,
  size: number,
  sectorSize?: number,
): string | undefined {
  if (volume && DISC_TYPES.includes(volume.type))
    return `it is a CD or DVD (${volume.name}), which boots from an optical drive`;
  if (table) return `it has a partition table (${table.scheme}) already`;
  if (!volume) return 'it holds no volume of a known kind';
  const unit = volume.sectorSize ?? sectorSize ?? SECTOR;
  if (unit !== SECTOR)
    return `its ${volume.name} has sectors of ${unit} bytes, and a BIOS reads those of ${SECTOR}`;
  if (size > LARGEST) return `it has ${formatSize(size)}, and an MBR reaches no further than 2 TiB`;
  return undefined;
}

function typeOf({ type, name }: VolumeSignature, layout: Layout): number {
  if (type !== 'vfat') return PARTITION_TYPES[type] ?? LINUX;
  const needsLba = geometryOf(layout).cylinders > BIOS_LIMITS.cylinders;
  if (name === 'FAT32') return needsLba ? 0x0c : 0x0b;
  if (diskSizeOf(layout) / SECTOR > SMALL_DISK) return needsLba ? 0x0e : 0x06;
  return name === 'FAT12' ? 0x01 : 0x04;
}

function bootSectorsOf({ type, name }: VolumeSignature, head: Buffer): [count: number, copy: number] {
  if (type === 'exfat') return [EXFAT_BOOT_SECTORS, EXFAT_BOOT_SECTORS];
  if (!WITH_PARAMETERS.includes(type)) return [0, 0];
  const { ntfsCopy, fat32Copy } = PARAMETERS.read(head);
  return [1, type === 'ntfs' ? Number(ntfsCopy) : name === 'FAT32' && fat32Copy < 0xffff ? fat32Copy : 0];
}

function layoutOf(volume: VolumeSignature, head: Buffer, volumeSize: number, given?: Track): Layout {
  const length = alignUp(volumeSize, SECTOR) / SECTOR;
  const own = WITH_PARAMETERS.includes(volume.type) ? PARAMETERS.read(head) : undefined;
  const [count, copy] = bootSectorsOf(volume, head);
  const fits = (at: number): boolean => (at + count) * SECTOR <= volumeSize;

  function under({ heads, sectors }: Track): Layout {
    // The first versions of DOS left no whole track before their partition.
    const gap = own ? Math.min(own.hidden || sectors, sectors) : WIDE_GAP;
    const cylinder = heads * sectors;
    const least = (gap + length) % cylinder === 0 ? gap : Math.max(gap, sectors);
    const start = alignUp(least + length, cylinder) - length;
    return {
      volumeSize,
      start,
      heads,
      sectors,
      bootSectors: fits(0) ? count : 0,
      bootCopy: fits(copy) ? copy : 0,
    };
  }
  if (given) return under(given);
  // A BIOS keeps a geometry that a drive can have, unless one head makes it distrust the table.
  const isKept = own && isUsable({ ...own, cylinders: 1 }) && own.heads > 1 && own.heads <= IDE_LIMITS.heads;
  const layouts = [...(isKept ? [own] : []), ...TRANSLATIONS].map(under);
  return layouts.find((layout) => geometryOf(layout).cylinders <= BIOS_LIMITS.cylinders) ?? layouts.at(-1)!;
}

/** A sector beyond the last cylinder that an entry can name gets the end of that cylinder. */
function addressOf(number: number, { heads, sectors }: Track): Buffer {
  const within = Math.min(number, BIOS_LIMITS.cylinders * heads * sectors - 1);
  const track = Math.floor(within / sectors);
  const cylinder = Math.floor(track / heads);
  return Buffer.of(track % heads, ((cylinder >> 8) << 6) | ((within % sectors) + 1), cylinder);
}

function tableOf(volume: VolumeSignature, head: Buffer, layout: Layout): Buffer {
  const [{ start }, sectors] = [layout, tableAt(layout) / SECTOR];
  const entries = MBR_ENTRY.write(Buffer.alloc(MBR_ENTRY.size), {
    ...{ status: MBR_ACTIVE, type: typeOf(volume, layout), start, sectors },
    firstChs: addressOf(start, layout),
    lastChs: addressOf(start + sectors - 1, layout),
  });
  const table = Buffer.concat([BOOT_CODE], SECTOR);
  // Windows tells disks apart by this. The volume's start has its serial number or UUID.
  const signature = createHash('sha256').update(head).digest().readUInt32LE() || 1;
  table.writeUInt32LE(signature, DISK_SIGNATURE_AT);
  return BOOT_SECTOR.write(table, { entries, signature: BOOT_SIGNATURE });
}

/** `disk` holds `volume`, and there is no obstacle. `given` is the user's geometry. */
export async function planFor(
  disk: Disk,
  volume: VolumeSignature,
  given?: Track,
): Promise<{ layout: Layout; table: Buffer }> {
  const head = await readHead(disk);
  const layout = layoutOf(volume, head, disk.size, given);
  return { layout, table: tableOf(volume, head, layout) };
}
