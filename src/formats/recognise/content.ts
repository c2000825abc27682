// What a file's own bytes say that it is.
import type { Disk } from '../../disk/disk.js';
import { joinAll, readPadded } from '../../disk/io.js';
import { KiB, SECTOR } from '../../disk/units.js';
import { BRIDGED } from '../bridged.js';
import type { Sample } from '../format.js';
import { FORMATS, WRAPPERS } from '../table.js';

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

/** The format or wrapper whose signature a file bears. */
export function signedAs(sample: Sample): string | undefined {
  const native = FORMATS.find(({ probe }) => probe(sample))!.name;
  // A guest can put another format's signature at the end of an image, so the native ones go first.
  const bridged = BRIDGED.find(({ probe, variantOf = 'raw' }) => variantOf === native && probe(sample));
  if (bridged) return bridged.name;
  return native === 'raw' ? WRAPPERS.find(({ probe }) => probe(sample))?.name : native;
}
