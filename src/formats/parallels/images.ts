// One .hds file, expanding or plain.
import type { LostRun, Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { SECTOR } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import { equalEntries, pagedTable } from '../../disk/paged-table.js';
import { ABSENT, ENTRY_SIZE, HEADER, IN_USE, MAGIC, QEMU_LIMITS, VERSION } from './layout.js';

export type Place = Run | LostRun;

export interface ImageFile {
  size: number;
  /** `offset` lies within `size`. */
  locate(offset: number, length: number): Place | Promise<Place>;
  close(): void;
}

export interface ExpandingImage extends ImageFile {
  clusterSize: number;
  /** Set if its writer has not closed it. */
  inUse: boolean;
  qemuReads: boolean;
}

/** `size` is what the file should hold, so that reading what it lacks fails. */
export function plainImage(file: Disk, size: number): ImageFile {
  return { size, locate: (at) => ({ kind: 'stored', length: size - at, file, at }), close() {} };
}

export async function openExpanding(file: Disk): Promise<ExpandingImage> {
  const head = await readBytes(file, 0, HEADER.size, 'the Parallels header');
  const inClusters = hasMagic(head, MAGIC.clusters);
  if (!inClusters && !hasMagic(head, MAGIC.sectors))
    throw damaged('this is not an expanding Parallels image');
  const { version, clusterSectors, entries, lowSectors, highSectors, state } = HEADER.read(head);
  if (version !== VERSION) throw unsupported(`Parallels images of version ${version} are not supported`);
  const size = (lowSectors + (inClusters ? highSectors * 2 ** 32 : 0)) * SECTOR;
  const clusterSize = clusterSectors * SECTOR;
  if (clusterSize === 0 || !Number.isSafeInteger(size))
    throw damaged('the size of the disk or of a cluster is not valid');
  const table = pagedTable(file, HEADER.size, entries * ENTRY_SIZE, 'the table of clusters');
  const tableEnd = HEADER.size + entries * ENTRY_SIZE;

  function locate(offset: number, length: number): Place | Promise<Place> {
    const [index, skip] = [Math.floor(offset / clusterSize), offset % clusterSize];
    if (index >= entries)
      return {
        kind: 'lost',
        length: size - offset,
        reason: 'the table of clusters is too short for the disk',
      };
    return table.with(index * ENTRY_SIZE, (page, place): Place => {
      const entry = page.readUInt32LE(place);
      if (entry === ABSENT) {
        const clusters = equalEntries(page, place, ENTRY_SIZE, Math.ceil((skip + length) / clusterSize));
        return { kind: 'parent', length: clusters * clusterSize - skip };
      }
      const at = entry * (inClusters ? clusterSize : SECTOR);
      return at < tableEnd
        ? { kind: 'lost', length: clusterSize - skip, reason: 'a cluster lies within the table of clusters' }
        : { kind: 'stored', length: clusterSize - skip, file, at: at + skip };
    });
  }

  const qemuReads = clusterSectors <= QEMU_LIMITS.clusterSectors && entries <= QEMU_LIMITS.entries;
  return { size, clusterSize, inUse: state === IN_USE, qemuReads, locate, close: table.clear };
}
