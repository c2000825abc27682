// A file system's free blocks, end to end. Only a count for each group of blocks stays in memory.
import { MappedDisk, type Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { paddedBytes } from '../../disk/io.js';
import { firstWhere } from '../../base/search.js';
import { TableCache } from '../../disk/table-cache.js';
import { findFat } from './fat.js';
import { findHfs } from './hfs.js';
import { HFS_HEADER, HFS_HEADER_AT, type AllocationMap } from './layout.js';

/** In the order of probing. */
export const FILE_SYSTEMS = { hfs: findHfs, fat: findFat };
export type FileSystem = keyof typeof FILE_SYSTEMS;

const GROUP = 2 ** 16;

/** The free blocks of a group, counted from its first. */
async function freeIn(volume: AllocationMap, group: number, into: Uint16Array): Promise<Uint16Array> {
  const count = Math.min(GROUP, volume.blocks - group * GROUP);
  const isFree = await volume.load(group * GROUP, count);
  let found = 0;
  for (let index = 0; index < count; index++) if (isFree(index)) into[found++] = index;
  return into.subarray(0, found);
}

async function findVolume(disk: Disk, only?: FileSystem): Promise<AllocationMap> {
  const head = await paddedBytes(disk, 0, HFS_HEADER_AT + HFS_HEADER.size);
  for (const find of only ? [FILE_SYSTEMS[only]] : Object.values(FILE_SYSTEMS)) {
    const volume = find(disk, head);
    if (volume) return volume;
  }
  const wanted = only?.toUpperCase() ?? 'FAT or HFS+';
  throw unsupported(`no ${wanted} file system starts here; for one in a partition, pass --offset`);
}

export async function openUnallocated(
  disk: Disk,
  label: string,
  only?: FileSystem,
): Promise<{ disk: Disk; blockSize: number; facts: [name: string, value: string][] }> {
  const volume = await findVolume(disk, only);
  const { blockSize } = volume;
  /** How many free blocks there are up to the end of each group. */
  const ends: number[] = [];
  const scratch = new Uint16Array(GROUP);
  let total = 0;
  for (let group = 0; group * GROUP < volume.blocks; group++) {
    ends.push((total += (await freeIn(volume, group, scratch)).length));
  }
  const groups = new TableCache((group) =>
    freeIn(volume, group, new Uint16Array(GROUP)).then((free) => free.slice()),
  );

  function locate(offset: number, length: number): Run | Promise<Run> {
    const wanted = Math.floor(offset / blockSize);
    const group = firstWhere(ends.length, (index) => ends[index]! > wanted);
    return groups.with(group, (free) => {
      const before = ends[group - 1] ?? 0;
      if (before + free.length !== ends[group]) throw damaged('the file system changed while it was in use');
      const index = wanted - before;
      const skip = offset % blockSize;
      let count = 1;
      while (count * blockSize < skip + length && free[index + count] === free[index]! + count) count++;
      const at = volume.start + (group * GROUP + free[index]!) * blockSize + skip;
      return { kind: 'stored', file: disk, at, length: count * blockSize - skip };
    });
  }

  return {
    disk: new MappedDisk({ label, size: total * blockSize, locate, close: () => groups.clear() }),
    blockSize,
    facts: [
      ['File system', volume.name],
      ['Unallocated', `${total} of ${volume.blocks} blocks of ${blockSize} bytes`],
    ],
  };
}
