// Which format a file is in, by its content.
import type { Disk } from '../disk/disk.js';
import { unsupported } from '../disk/error.js';
import { joinAll, readPadded } from '../disk/io.js';
import { KiB, SECTOR } from '../disk/units.js';
import { BRIDGED, REFUSED } from '../formats/foreign.js';
import { FORMATS } from '../formats/table.js';
import { isFixed } from '../formats/vhd/probe.js';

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
  // A guest can write a header at the start of a fixed VHD, or a footer at the end of any other image.
  if (format !== 'vhd' && isFixed(sample)) {
    throw unsupported(`it could be ${format} or a fixed VHD; say which with --in, or -f`);
  }
  const refused = format === 'raw' && REFUSED.find((entry) => entry.probe(sample));
  if (!refused) return format;
  throw unsupported(`this is ${refused.what}: ${refused.advice}. To see its bytes as they are, use --in raw`);
}
