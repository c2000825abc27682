// The block table, and the sector bitmaps of blocks that a differencing image holds only in part.
import type { BlockMap, LostRun, Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { equalBits, equalEntries, pagedTable } from '../../disk/paged-table.js';
import { ALIGNMENT, BITMAP_SIZE, ENTRY_SIZE, STATE } from './layout.js';
import type { Metadata, Regions } from './metadata.js';

/** A block that the guest has discarded may read as anything. Zeros show no stale data. */
const UNSTORED: Record<number, 'zero' | 'parent' | undefined> = {
  [STATE.absent]: 'parent',
  [STATE.undefined]: 'zero',
  [STATE.zero]: 'zero',
  [STATE.unmapped]: 'zero',
  [STATE.unmappedBefore1]: 'zero',
};

function stateAt(page: Buffer, place: number): number {
  return page[place]! & 7;
}

function offsetAt(page: Buffer, place: number): number {
  return page.readUInt32LE(place + 4) * 2 ** 32 + (page.readUInt32LE(place) >>> 20) * ALIGNMENT;
}

function lost(length: number, reason: string): LostRun {
  return { kind: 'lost', length, reason };
}

export function blocksOf(
  file: Disk,
  regions: Regions,
  metadata: Metadata,
): Pick<BlockMap, 'locate' | 'close'> {
  const { size, blockSize, sectorSize, locator } = metadata;
  const chunkSize = BITMAP_SIZE * 8 * sectorSize;
  const perChunk = chunkSize / blockSize;
  const blocks = Math.ceil(size / blockSize);
  const chunks = Math.ceil(blocks / perChunk);
  const entries = locator ? chunks * (perChunk + 1) : blocks + Math.max(0, chunks - 1);
  if (entries * ENTRY_SIZE > regions.blocks.length)
    throw damaged('the block table is too short for the size of the disk');
  const table = pagedTable(file, regions.blocks.offset, entries * ENTRY_SIZE, 'the block table');
  const bitmaps = pagedTable(file, 0, file.size, 'a sector bitmap');

  const isTaken = (start: number, length: number): boolean =>
    regions.taken.some(
      (region) =>
        region.length > 0 && start < region.offset + region.length && start + length > region.offset,
    );

  /** The run at `offset` of a partial block, where it would be stored at `at`. `length` ends within the block. */
  function bySector(offset: number, length: number, at: number): ReturnType<BlockMap['locate']> {
    const chunk = Math.floor(offset / chunkSize);
    return table.with<Run | LostRun>((chunk * (perChunk + 1) + perChunk) * ENTRY_SIZE, (page, place) => {
      if (stateAt(page, place) !== STATE.present)
        return lost(length, 'a partly stored block has no sector bitmap');
      const start = offsetAt(page, place);
      if (start + BITMAP_SIZE > file.size) {
        return lost(length, 'a sector bitmap lies past the end of the file, which may be truncated');
      }
      if (isTaken(start, BITMAP_SIZE))
        return lost(length, "a sector bitmap overlaps the image's own structures");
      const sector = Math.floor((offset % chunkSize) / sectorSize);
      const skip = offset % sectorSize;
      return bitmaps.with(start + (sector >>> 3), (bitmap, byte): Run => {
        const wanted = Math.ceil((skip + length) / sectorSize);
        const { set, count } = equalBits(bitmap, byte * 8 + (sector & 7), wanted, 'low bit first');
        const run = count * sectorSize - skip;
        return set ? { kind: 'stored', length: run, file, at } : { kind: 'parent', length: run };
      });
    });
  }

  function locate(offset: number, length: number): ReturnType<BlockMap['locate']> {
    const block = Math.floor(offset / blockSize);
    const skip = offset % blockSize;
    return table.with<Run | LostRun>((block + Math.floor(block / perChunk)) * ENTRY_SIZE, (page, place) => {
      const state = stateAt(page, place);
      const kind = UNSTORED[state];
      if (kind) {
        const wanted = Math.min(Math.ceil((skip + length) / blockSize), perChunk - (block % perChunk));
        return { kind, length: equalEntries(page, place, ENTRY_SIZE, wanted) * blockSize - skip };
      }
      if (state !== STATE.present && !(state === STATE.partial && locator)) {
        return lost(blockSize - skip, `a block has the state ${state}, which is not valid here`);
      }
      const at = offsetAt(page, place) + skip;
      if (isTaken(at - skip, Math.min(blockSize, size - block * blockSize)))
        return lost(blockSize - skip, "a block overlaps the image's own structures");
      if (state === STATE.partial) return bySector(offset, Math.min(length, blockSize - skip), at);
      return { kind: 'stored', length: blockSize - skip, file, at };
    });
  }

  return { locate, close: () => [table, bitmaps].forEach((cache) => cache.clear()) };
}
