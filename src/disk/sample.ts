// The ends of a file, by which its kind is told.
import type { Disk } from './disk.js';
import { joinAll, readPadded } from './io.js';
import { KiB, SECTOR } from '../base/units.js';

/** What a file is recognised by. */
export interface Sample {
  /** The first 4 KiB, padded with zeros. */
  head: Buffer;
  /** The last 512 bytes, padded with zeros in front. */
  tail: Buffer;
  size: number;
  name: string;
}

/** Whether a file is of some kind. */
export type Probe = (sample: Sample) => boolean;

/** A probe for files that start with one of these signatures. */
export function startsWith(...signatures: string[]): Probe {
  return ({ head }) => signatures.some((signature) => hasMagic(head, signature));
}

/** Whether `bytes` holds `text`, a byte a character, at `offset`. */
export function hasMagic(bytes: Buffer, text: string, offset = 0): boolean {
  return bytes.toString('latin1', offset, offset + text.length) === text;
}

/** Whether the first sector ends as a PC's boot sector or partition table does. */
export function hasBootSignature(head: Buffer): boolean {
  return hasMagic(head, '\x55\xaa', SECTOR - 2);
}

/** `name` is without the folder. */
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
