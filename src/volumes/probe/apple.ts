// HFS, HFS+ and APFS.
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { isPowerOfTwo, KiB, MiB, SECTOR } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { HFS_EXTENT, HFS_HEADER, HFS_HEADER_AT, HFS_SIGNATURES } from '../unallocated/layout.js';
import { paddedText, type VolumeProbe } from './volume.js';

const CATALOG_EXTENTS = { at: 288, count: 8 };
const TREE_HEADER = struct('BE', { firstLeaf: [24, 'u32'], nodeSize: [32, 'u16'] });
const FIRST_KEY = struct('BE', { parent: [16, 'u32'], characters: [20, 'u16'], name: [22, 510] });
const PARENT_OF_ROOT = 1;

/** The label is the name of the root folder, which is the catalog's first key. */
async function hfsPlusLabel(volume: Disk, base: number): Promise<string | undefined> {
  const header = await readBytes(volume, base + HFS_HEADER_AT, SECTOR, 'the volume header');
  const { blockSize } = HFS_HEADER.read(header);
  function catalogAt(offset: number): Promise<Buffer> {
    let at = -1;
    for (let index = 0; index < CATALOG_EXTENTS.count && at < 0; index++) {
      const { start, blocks } = HFS_EXTENT.read(header, CATALOG_EXTENTS.at + index * HFS_EXTENT.size);
      if (offset < blocks * blockSize) at = base + start * blockSize + offset;
      offset -= blocks * blockSize;
    }
    return readBytes(volume, at, FIRST_KEY.size, 'the catalog');
  }
  const { firstLeaf, nodeSize } = TREE_HEADER.read(await catalogAt(0));
  const { parent, characters, name } = FIRST_KEY.read(await catalogAt(firstLeaf * nodeSize));
  return parent === PARENT_OF_ROOT ? paddedText(name.subarray(0, characters * 2), 'utf-16be') : undefined;
}

const hfsPlus: VolumeProbe = (head) => {
  const { signature, blockSize, blocks } = HFS_HEADER.read(head, HFS_HEADER_AT);
  const name = HFS_SIGNATURES.get(signature.toString('latin1'));
  if (!name || !isPowerOfTwo(blockSize, SECTOR, 16 * MiB)) return undefined;
  return { type: 'hfsplus', name, size: blocks * blockSize, readLabel: (volume) => hfsPlusLabel(volume, 0) };
};

/** The fields that MFS and HFS share, and where HFS keeps an HFS+ volume that it wraps. */
const MASTER_BLOCK = struct('BE', {
  signature: [0, 2],
  blocks: [18, 'u16'],
  blockSize: [20, 'u32'],
  firstSector: [28, 'u16'],
  labelLength: [36, 'u8'],
  label: [37, 27],
  wrappedSignature: [124, 2],
  wrappedBlock: [126, 'u16'],
});

const hfs: VolumeProbe = (head) => {
  const block = MASTER_BLOCK.read(head, HFS_HEADER_AT);
  const { signature, blocks, blockSize, labelLength } = block;
  const name = hasMagic(signature, 'BD') ? 'HFS' : hasMagic(signature, '\xd2\xd7') ? 'MFS' : undefined;
  if (!name || blockSize === 0 || blockSize % SECTOR !== 0 || labelLength > block.label.length)
    return undefined;
  const first = block.firstSector * SECTOR;
  const size = first + blocks * blockSize;
  if (name === 'HFS' && hasMagic(block.wrappedSignature, 'H+')) {
    const base = first + block.wrappedBlock * blockSize;
    return { type: 'hfsplus', name: 'HFS+', size, readLabel: (volume) => hfsPlusLabel(volume, base) };
  }
  const readLabel = async (): Promise<string> =>
    paddedText(block.label.subarray(0, labelLength), 'macintosh');
  return { type: name.toLowerCase(), name, size, readLabel };
};

const APFS = struct('LE', { magic: [32, 4], blockSize: [36, 'u32'], blocks: [40, 'big'] });

const apfs: VolumeProbe = (head) => {
  const { magic, blockSize, blocks } = APFS.read(head);
  if (!hasMagic(magic, 'NXSB') || !isPowerOfTwo(blockSize, 4 * KiB, 64 * KiB)) return undefined;
  return { type: 'apfs', name: 'APFS container', size: Number(blocks) * blockSize };
};

export const APPLE_PROBES = [hfsPlus, hfs, apfs];
