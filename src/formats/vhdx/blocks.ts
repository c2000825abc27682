// The block table, and the sector bitmaps of blocks that a differencing image holds only in part.
import type { BlockMap, Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../disk/error.js';
import { equalBits, equalEntries, pagedTable } from '../paged-table.js';
import { ALIGNMENT, BITMAP_SIZE, ENTRY_SIZE, STATE } from './layout.js';
import type { Metadata, Region } from './metadata.js';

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
  const offset = page.readUInt32LE(place + 4) * 2 ** 32 + (page.readUInt32LE(place) >>> 20) * ALIGNMENT;
  if (offset === 0) throw damaged('the block table points at the start of the file');
  return offset;
}

export function blocksOf(file: Disk, region: Region, metadata: Metadata): Pick<BlockMap, 'locate' | 'close'> {
  const { size, blockSize, sectorSize, locator } = metadata;
  const chunkSize = BITMAP_SIZE * 8 * sectorSize;
  const perChunk = chunkSize / blockSize;
  const blocks = Math.ceil(size / blockSize);
  const chunks = Math.ceil(blocks / perChunk);
  const entries = locator ? chunks * (perChunk + 1) : blocks + Math.max(0, chunks - 1);
  if (entries * ENTRY_SIZE > region.length)
    throw damaged('the block table is too short for the size of the disk');
  const table = pagedTable(file, region.offset, entries * ENTRY_SIZE, 'the block table');
  const bitmaps = pagedTable(file, 0, file.size, 'a sector bitmap');

  /** The run at `offset` of a partial block, where it would be stored at `at`. `length` ends within the block. */
  function bySector(offset: number, length: number, at: number): Run | Promise<Run> {
    const chunk = Math.floor(offset / chunkSize);
    return table.with((chunk * (perChunk + 1) + perChunk) * ENTRY_SIZE, (page, place) => {
      if (stateAt(page, place) !== STATE.present) throw damaged('a partly stored block has no sector bitmap');
      const start = offsetAt(page, place);
      if (start + BITMAP_SIZE > file.size) {
        throw damaged('a sector bitmap lies past the end of the file, which may be truncated');
      }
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

  function locate(offset: number, length: number): Run | Promise<Run> {
    const block = Math.floor(offset / blockSize);
    const skip = offset % blockSize;
    return table.with<Run>((block + Math.floor(block / perChunk)) * ENTRY_SIZE, (page, place) => {
      const state = stateAt(page, place);
      const kind = UNSTORED[state];
      if (kind) {
        const wanted = Math.min(Math.ceil((skip + length) / blockSize), perChunk - (block % perChunk));
        return { kind, length: equalEntries(page, place, ENTRY_SIZE, wanted) * blockSize - skip };
      }
      if (state !== STATE.present && !(state === STATE.partial && locator)) {
        throw damaged(`a block has the state ${state}, which is not valid here`);
      }
      const at = offsetAt(page, place) + skip;
      if (state === STATE.partial) return bySector(offset, Math.min(length, blockSize - skip), at);
      return { kind: 'stored', length: blockSize - skip, file, at };
    });
  }

  return { locate, close: () => [table, bitmaps].forEach((cache) => cache.clear()) };
}
