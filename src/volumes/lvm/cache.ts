// Cached volumes. Under writeback, the newest bytes of a chunk that is in the cache may be there alone.
import { damaged, unsupported } from '../../base/error.js';
import { struct } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { pause } from '../../disk/io.js';
import { madeOf, rangeOf, type Part } from '../raid/part.js';
import { BLOCK, numberAt, readBlock, Trees } from './btree.js';
import { withMovedChunks, type ListMoved } from './moved-chunks.js';
import { chunkOf, neededPart, poolOf, type Scope } from './scope.js';
import type { Section } from './text.js';

const SUPERBLOCK_SALT = 9031977;
const SUPERBLOCK = struct('LE', {
  version: [40, 'u32'],
  root: [192, 'u64'],
  chunkSectors: [232, 'u32'],
  chunks: [240, 'u32'],
});
const PAGE_SALT = 595846735;
const PAGE = struct('LE', { count: [8, 'u32'], ownBlock: [16, 'u64'] });
const PER_PAGE = Math.floor((BLOCK - PAGE.size) / 8);
const MAX_CHUNKS = 2 ** 26;
const VALID = 1;

/** The map is a tree of pages. For each chunk of the cache they hold flags, and above those its place in the origin. */
const entriesOf =
  (map: Disk, root: number, chunks: number): ListMoved =>
  async (add) => {
    const trees = new Trees(map);
    for (let first = 0; first < chunks; first += PER_PAGE) {
      const { value } = await trees.find(root, first / PER_PAGE);
      if (!value) throw damaged("the cache's map lacks a page");
      const page = await readBlock(map, numberAt(value, 0), PAGE_SALT);
      const { count, ownBlock } = PAGE.read(page);
      const wanted = Math.min(PER_PAGE, chunks - first);
      if (ownBlock !== numberAt(value, 0) || count < wanted) throw damaged("the cache's map is malformed");
      for (let index = 0, at = PAGE.size; index < wanted; index++, at += 8) {
        if (page[at]! & VALID) add(page.readUIntLE(at + 2, 6), first + index);
      }
      await pause();
    }
    trees.close();
  };

/** A cache is a pool of two volumes, or two ranges of one. */
async function storesOf(settings: Section, segment: Section, scope: Scope): Promise<[map: Part, data: Part]> {
  if (settings !== segment) {
    return [
      await neededPart(settings.text('metadata'), scope),
      await neededPart(settings.text('data'), scope),
    ];
  }
  const whole = await neededPart(segment.text('cache_pool'), scope);
  const range = (name: string): Part =>
    rangeOf(whole, segment.number(`${name}_start`) * SECTOR, segment.number(`${name}_len`) * SECTOR);
  return [range('metadata'), range('data')];
}

export async function cachedSegment(segment: Section, scope: Scope): Promise<Part> {
  const origin = await scope.part(segment.text('origin'));
  const settings = segment.has('data_len') ? segment : poolOf(segment.text('cache_pool'), scope);
  const isWrittenThrough = ['writethrough', 'passthrough'].includes(settings.text('cache_mode', ''));
  // A cleaner is at work on what an earlier mode has left.
  if (isWrittenThrough && !segment.has('cleaner')) return origin;
  const [map, data] = await storesOf(settings, segment, scope);
  const { version, root, chunkSectors, chunks } = SUPERBLOCK.read(
    await readBlock(map.disk, 0, SUPERBLOCK_SALT),
  );
  const chunk = chunkOf(settings, 'chunk_size');
  if (version > 2) throw unsupported(`its cache has version ${version}`);
  if (chunks > MAX_CHUNKS) throw unsupported(`its cache has more than ${MAX_CHUNKS} chunks`);
  if (chunkSectors * SECTOR !== chunk)
    throw damaged("its cache's map is not the one that LVM's metadata describes");
  const disk = withMovedChunks(
    'a cached volume',
    origin.disk,
    data.disk,
    chunk,
    entriesOf(map.disk, root, chunks),
  );
  return madeOf([origin, data, map], disk);
}
