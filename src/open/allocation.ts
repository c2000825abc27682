// What a chain holds where, for whoever walks a whole disk.
import { MappedDisk } from '../disk/block-map.js';
import { isWritable, type Disk, type Extent } from '../disk/disk.js';
import { MiB, SECTOR } from '../base/units.js';
import { FileDisk } from '../sources/file/file.js';
import { chainOf, type OpenLayer } from './chain.js';

const RUNS_COUNTED = 256;
/** In a smaller file, the unused ends of tables make as many holes. */
const SMALLEST_RESERVED = 16 * MiB;

export interface Allocation extends Extent {
  /** Zeros that the format counts as data, but that lie in a hole of its file. */
  unwritten?: boolean;
}

export interface AllocatedDisk extends Disk {
  extents(offset: number, length: number, shallow?: boolean): AsyncIterable<Allocation>;
}

/**
 * Whether the layer's data may lie in holes of its file. Asking the file about every cluster of every
 * image would be slow, so a qcow2 is asked only if it takes a tenth less space than its length, as in QEMU.
 */
function isPreallocated({ format, variant, file, blockSize = 1 }: OpenLayer): boolean {
  if (!(file instanceof FileDisk)) return false;
  if (format !== 'qcow2') return format === 'vdi' && variant === 'fixed';
  const used = Math.floor((file.stats.blocks * SECTOR) / blockSize);
  return Math.ceil(file.size / blockSize) >= Math.max(Math.floor((used * 10) / 9), used + 2);
}

/** Room that was reserved and never written takes space, and is a hole all the same. Only the first runs are counted. */
async function hasReservedRoom({ format, file }: OpenLayer): Promise<boolean> {
  if (format !== 'qcow2' || !(file instanceof FileDisk) || file.size < SMALLEST_RESERVED) return false;
  let [runs, seen, holes] = [0, 0, 0];
  for await (const { length, kind } of file.extents(0, file.size)) {
    seen += length;
    if (kind !== 'data') holes += length;
    if (++runs === RUNS_COUNTED) break;
  }
  return holes * 10 >= seen;
}

/** The local file that the `at` of the layer's own extents counts in, for the formats where that is certain. */
export async function plainFileOf({ format, disk, file }: OpenLayer): Promise<FileDisk | undefined> {
  if (!(file instanceof FileDisk)) return undefined;
  if (format === 'raw') return file;
  if (format !== 'qcow2') return format === 'vdi' && disk instanceof MappedDisk ? file : undefined;
  if (!(disk instanceof MappedDisk || isWritable(disk))) return undefined;
  const { hasFeature, readHeader } = await import('../formats/qcow2/metadata/header.js');
  return hasFeature((await readHeader(file)).header, 'dataFile') ? undefined : file;
}

/** The layer's disk, knowing also which preallocated clusters were never written. `asQemu` finds only those that QEMU does. */
export async function allocatedDisk(top: OpenLayer, { asQemu = false } = {}): Promise<AllocatedDisk> {
  const { disk } = top;
  const files = await Promise.all(
    chainOf(top).map(async (layer) =>
      isPreallocated(layer) || (!asQemu && (await hasReservedRoom(layer))) ? plainFileOf(layer) : undefined,
    ),
  );
  if (!files.some(Boolean)) return disk;
  return {
    size: disk.size,
    read: (into, offset) => disk.read(into, offset),
    willRead: disk.willRead?.bind(disk),
    async *extents(start, length, shallow) {
      for await (const extent of disk.extents(start, length, shallow)) {
        const { offset, length, kind, depth, at } = extent;
        const file = files[depth];
        if (!file || kind !== 'data' || at === undefined || at + length > file.size) yield extent;
        else {
          for await (const part of file.extents(at, length)) {
            yield { ...part, offset: offset + part.offset - at, depth, unwritten: part.kind !== 'data' };
          }
        }
      }
    },
    close: async () => {},
  };
}
