// The file systems of Linux, the BSDs and Solaris.
import { struct } from '../../base/struct.js';
import { isPowerOfTwo, KiB } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { paddedText, type VolumeProbe } from './volume.js';

const EXT = struct('LE', {
  inodes: [0, 'u32'],
  blocks: [4, 'u32'],
  firstBlock: [20, 'u32'],
  blockShift: [24, 'u32'],
  magic: [56, 'u16'],
  group: [90, 'u16'],
  compatible: [92, 'u32'],
  incompatible: [96, 'u32'],
  readOnlyCompatible: [100, 'u32'],
  label: [120, 16],
  blocksHigh: [336, 'u32'],
});
const EXT_MAGIC = 0xef53;
const EXT_HAS_JOURNAL = 0x04;
const EXT_IS_JOURNAL = 0x08;
const EXT_64_BIT = 0x80;
/** The features that ext3 knows. Any other makes it ext4. */
const EXT3 = { incompatible: 0x16, readOnlyCompatible: 0x07 };

const ext: VolumeProbe = (head) => {
  const block = EXT.read(head, KiB);
  const { incompatible, readOnlyCompatible } = block;
  // A superblock of a later group is a spare, in the middle of a volume.
  if (block.magic !== EXT_MAGIC || block.blockShift > 6 || block.firstBlock > 1 || block.group !== 0) {
    return undefined;
  }
  const blocks = block.blocks + (incompatible & EXT_64_BIT ? block.blocksHigh * 2 ** 32 : 0);
  const facts = { label: paddedText(block.label), size: blocks * (KiB << block.blockShift) };
  if (incompatible & EXT_IS_JOURNAL) return { type: 'jbd', name: 'ext journal', ...facts };
  if (block.inodes === 0) return undefined;
  const isExt4 = incompatible & ~EXT3.incompatible || readOnlyCompatible & ~EXT3.readOnlyCompatible;
  const type = isExt4 ? 'ext4' : block.compatible & EXT_HAS_JOURNAL ? 'ext3' : 'ext2';
  return { type, name: type, ...facts };
};

const XFS = struct('BE', { blockSize: [4, 'u32'], blocks: [8, 'big'], label: [108, 12] });

const xfs: VolumeProbe = (head) => {
  const { blockSize, blocks, label } = XFS.read(head);
  if (!hasMagic(head, 'XFSB') || !isPowerOfTwo(blockSize, 512, 64 * KiB)) return undefined;
  return { type: 'xfs', name: 'XFS', label: paddedText(label), size: Number(blocks) * blockSize };
};

const BTRFS = struct('LE', { magic: [64, 8], deviceSize: [209, 'big'], label: [299, 256] });

const btrfs: VolumeProbe = (head) => {
  const { magic, deviceSize, label } = BTRFS.read(head, 64 * KiB);
  if (!hasMagic(magic, '_BHRfS_M')) return undefined;
  return { type: 'btrfs', name: 'Btrfs', label: paddedText(label), size: Number(deviceSize) };
};

const UFS_FIELDS = {
  fragments1: [36, 'u32'],
  fragmentSize: [52, 'u32'],
  label2: [680, 32],
  fragments2: [1080, 'big'],
  magic: [1372, 'u32'],
} as const;
/** It is written in the byte order of the machine. */
const UFS = [struct('LE', UFS_FIELDS), struct('BE', UFS_FIELDS)];
const UFS1_MAGIC = 0x011954;
const UFS2_MAGIC = 0x19540119;

const ufs: VolumeProbe = (head) => {
  for (const block of [64 * KiB, 8 * KiB].flatMap((at) => UFS.map((layout) => layout.read(head, at)))) {
    const { magic, fragmentSize } = block;
    if (magic === UFS1_MAGIC) return { type: 'ufs', name: 'UFS1', size: block.fragments1 * fragmentSize };
    if (magic !== UFS2_MAGIC) continue;
    const size = Number(block.fragments2) * fragmentSize;
    return { type: 'ufs', name: 'UFS2', label: paddedText(block.label2), size };
  }
  return undefined;
};

/** A label is a list of named values, of which `version` is the first. */
const ZFS_LIST_AT = 16 * KiB;
/** The pair `name`, of one string. Its length and text follow. */
const ZFS_POOL_NAME = '\0\0\0\x04name\0\0\0\x09\0\0\0\x01';

const zfs: VolumeProbe = (head) => {
  if (head[ZFS_LIST_AT] !== 1 || !hasMagic(head, '\0\0\0\x07version', ZFS_LIST_AT + 20)) return undefined;
  const list = head.subarray(ZFS_LIST_AT, ZFS_LIST_AT + KiB);
  const pair = list.indexOf(ZFS_POOL_NAME, 0, 'latin1');
  const at = ZFS_LIST_AT + pair + ZFS_POOL_NAME.length + 4;
  const label = pair < 0 ? undefined : head.toString('utf8', at, at + head[at - 1]!);
  return { type: 'zfs_member', name: 'ZFS pool member', label };
};

const MINIX = struct('LE', {
  inodes: [0, 'u16'],
  inodeMapBlocks: [4, 'u16'],
  zoneShift: [10, 'u16'],
  magic: [16, 'u16'],
  state: [18, 'u16'],
  zoneShift3: [12, 'u16'],
  magic3: [24, 'u16'],
  blockSize3: [28, 'u16'],
});
const MINIX_MAGICS = [0x137f, 0x138f, 0x2468, 0x2478];
const MINIX3_MAGIC = 0x4d5a;

/** Two bytes of magic prove little, so more fields must agree. */
const minix: VolumeProbe = (head) => {
  const block = MINIX.read(head, KiB);
  const mapped = block.inodes > 0 && block.inodeMapBlocks * KiB * 8 > block.inodes;
  const early = MINIX_MAGICS.includes(block.magic) && mapped && block.zoneShift === 0 && block.state < 4;
  const third =
    block.magic3 === MINIX3_MAGIC && block.zoneShift3 === 0 && isPowerOfTwo(block.blockSize3, KiB, 32 * KiB);
  return early || third ? { type: 'minix', name: 'Minix' } : undefined;
};

export const UNIX_PROBES = [ext, xfs, btrfs, ufs, zfs, minix];
