// The witness for a raw disk: a partition table or a file system at its start.
import type { Disk } from '../disk/disk.js';

export interface DiskLayout {
  /** In words: `ext4`, or `a partition table (GPT)`. */
  what: string;
  isTable: boolean;
  /** How many bytes it says that it covers. */
  size?: number;
}

/** Most files are recognised without this, so its code loads on demand. */
export async function layoutOf(file: Disk): Promise<DiskLayout | undefined> {
  const [{ contentIn, readPartitionTable }, { readHead, volumeIn }] = await Promise.all([
    import('./partitions/index.js'),
    import('./probe/index.js'),
  ]);
  const head = await readHead(file);
  const what = contentIn(head, file.size);
  if (!what) return undefined;
  const table = await readPartitionTable(file, undefined, () => {});
  return { what, isTable: table !== undefined, size: table?.size ?? volumeIn(head)?.size };
}
