import type { Disk } from '../disk/disk.js';
import { joinAll, readPadded } from '../disk/io.js';
import { KiB, SECTOR } from '../disk/units.js';
import type { Sample } from './format.js';

/** What a file is recognised by. `name` is without the folder. */
export async function sampleOf(file: Disk, name: string): Promise<Sample> {
  const head = Buffer.alloc(4 * KiB);
  const tail = Buffer.alloc(SECTOR);
  const tailLength = Math.min(SECTOR, file.size);
  if (file.size > 0) {
    await joinAll([
      readPadded(file, head, 0),
      file.read(tail.subarray(SECTOR - tailLength), file.size - tailLength),
    ]);
  }
  return { head, tail, size: file.size, name };
}
