// Which format a file is in, by its content.
import type { Disk } from '../disk/disk.js';
import { unsupported } from '../disk/error.js';
import { joinAll, readPadded } from '../disk/io.js';
import { KiB, SECTOR } from '../disk/units.js';
import { BRIDGED, REFUSED } from '../formats/foreign.js';
import { FORMATS } from '../formats/table.js';

export async function probe(file: Disk, name: string): Promise<string> {
  const head = Buffer.alloc(4 * KiB);
  const tail = Buffer.alloc(SECTOR);
  const tailLength = Math.min(SECTOR, file.size);
  if (file.size > 0) {
    await joinAll([
      readPadded(file, head, 0),
      file.read(tail.subarray(SECTOR - tailLength), file.size - tailLength),
    ]);
  }
  const sample = { head, tail, size: file.size, name };
  const format = [...BRIDGED, ...FORMATS].find((entry) => entry.probe(sample))!.name;
  const refused = format === 'raw' && REFUSED.find((entry) => entry.probe(sample));
  if (!refused) return format;
  throw unsupported(`this is ${refused.what}: ${refused.advice}. To see its bytes as they are, use --in raw`);
}
