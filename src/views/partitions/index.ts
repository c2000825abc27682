// The partitions alone, as the fuzzer asks for them.
import type { Disk } from '../../disk/disk.js';
import { readContents } from '../../formats/partitions/contents.js';
import type { Partition } from '../../formats/partitions/index.js';

export async function findPartitions(disk: Disk, sectorSize?: number): Promise<Partition[]> {
  return (await readContents({ disk, sectorSize })).partitions;
}
