// Volumes that hold no files themselves: RAID members, LVM, LUKS and swap.
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { alignDown, KiB, SECTOR } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { paddedText, type VolumeProbe, type VolumeSignature } from './volume.js';

const RAID = struct('LE', { magic: [0, 'u32'], major: [4, 'u32'], name: [32, 32], ownSector: [144, 'big'] });
export const RAID_MAGIC = 0xa92b4efc;
const RAID_MEMBER = { type: 'linux_raid_member', name: 'Linux RAID member' };
/** Version 0.90 lies in the last whole block of this size. */
const OLD_RAID_BLOCK = 64 * KiB;

/** A superblock of version 1, which records that it lies at `place`. */
function raidAt(bytes: Buffer, at: number, place: number): VolumeSignature | undefined {
  const { magic, major, name, ownSector } = RAID.read(bytes, at);
  if (magic !== RAID_MAGIC || major !== 1 || Number(ownSector) * SECTOR !== place) return undefined;
  return { ...RAID_MEMBER, label: paddedText(name) };
}

const raid: VolumeProbe = (head) => raidAt(head, 0, 0) ?? raidAt(head, 4 * KiB, 4 * KiB);

/** Where a member of this size has a superblock of version 0.90, and where one of 1.0. */
export function raidPlacesAtEnd(size: number): [old: number, current: number] {
  return [alignDown(size, OLD_RAID_BLOCK) - OLD_RAID_BLOCK, alignDown(size - 8 * KiB, 4 * KiB)];
}

/** Versions 0.90 and 1.0 keep their superblock near the end, so a member may begin like a file system. */
export async function raidAtEnd(volume: Disk): Promise<VolumeSignature | undefined> {
  const [old, place] = raidPlacesAtEnd(volume.size);
  if (old <= 0) return undefined;
  const read = (at: number): Promise<Buffer> => readBytes(volume, at, RAID.size, 'a RAID superblock');
  const [oldBlock, block] = await Promise.all([read(old), read(place)]);
  const { magic, major } = RAID.read(oldBlock);
  const isOld = major === 0 && (magic === RAID_MAGIC || oldBlock.readUInt32BE(0) === RAID_MAGIC);
  return raidAt(block, 0, place) ?? (isOld ? RAID_MEMBER : undefined);
}

const LVM_LABEL = struct('LE', { magic: [0, 8], ownSector: [8, 'big'], kind: [24, 8], size: [64, 'big'] });

const lvm: VolumeProbe = (head) => {
  for (let sector = 0; sector < 4; sector++) {
    const { magic, ownSector, kind, size } = LVM_LABEL.read(head, sector * SECTOR);
    if (hasMagic(magic, 'LABELONE') && hasMagic(kind, 'LVM2 001') && Number(ownSector) === sector) {
      return { type: 'LVM2_member', name: 'LVM physical volume', size: Number(size) };
    }
  }
  return undefined;
};

const LUKS = struct('BE', { version: [6, 'u16'], label2: [24, 48] });

const luks: VolumeProbe = (head) => {
  if (!hasMagic(head, 'LUKS\xba\xbe')) return undefined;
  const { version, label2 } = LUKS.read(head);
  return {
    type: 'crypto_LUKS',
    name: `LUKS${version}`,
    label: version === 2 ? paddedText(label2) : undefined,
  };
};

const SWAP = struct('LE', { version: [1024, 'u32'], lastPage: [1028, 'u32'], label: [1052, 16] });
/** Each ends the first page. */
const SWAP_MARKS = [
  { mark: 'SWAPSPACE2', type: 'swap', name: 'Linux swap' },
  { mark: 'SWAP-SPACE', type: 'swap', name: 'Linux swap' },
  { mark: 'S1SUSPEND\0', type: 'swsuspend', name: 'Linux swap with a hibernation image' },
];

const swap: VolumeProbe = (head) => {
  for (let page = 4 * KiB; page <= 64 * KiB; page *= 2) {
    const found = SWAP_MARKS.find(({ mark }) => hasMagic(head, mark, page - mark.length));
    if (!found) continue;
    const { version, lastPage, label } = SWAP.read(head);
    const facts = version === 1 && { label: paddedText(label), size: (lastPage + 1) * page };
    return { type: found.type, name: found.name, ...facts };
  }
  return undefined;
};

export const CONTAINER_PROBES = [raid, luks, lvm, swap];
