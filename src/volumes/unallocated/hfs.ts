import { concat, slice } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { isPowerOfTwo, SECTOR } from '../../base/units.js';
import { HFS_EXTENT, HFS_HEADER, HFS_HEADER_AT, HFS_SIGNATURES, type AllocationMap } from './layout.js';

export function findHfs(disk: Disk, head: Buffer): AllocationMap | undefined {
  const { signature, blockSize, blocks, bitmapExtents } = HFS_HEADER.read(head, HFS_HEADER_AT);
  const name = HFS_SIGNATURES.get(signature.toString('latin1'));
  if (!name) return undefined;
  if (blockSize < SECTOR || !isPowerOfTwo(blockSize) || !Number.isSafeInteger(blocks * blockSize)) {
    throw damaged(`the ${name} header claims ${blocks} blocks of ${blockSize} bytes`);
  }

  const pieces = [];
  for (let at = 0; at < bitmapExtents.length; at += HFS_EXTENT.size) {
    const extent = HFS_EXTENT.read(bitmapExtents, at);
    if (extent.blocks === 0) break;
    if ((extent.start + extent.blocks) * blockSize > disk.size) {
      throw damaged(`the ${name} allocation file lies past the end of the image`);
    }
    pieces.push(slice(disk, extent.start * blockSize, extent.blocks * blockSize));
  }
  const bitmap = concat(pieces);
  if (bitmap.size * 8 < blocks) {
    throw unsupported(`the ${name} allocation file is too short, or has more than eight extents`);
  }

  return {
    name,
    start: 0,
    blockSize,
    blocks,
    async load(first, count) {
      const used = await readBytes(bitmap, first / 8, Math.ceil(count / 8), 'the allocation file');
      return (index) => (used[index >> 3]! & (0x80 >> (index & 7))) === 0;
    },
  };
}
