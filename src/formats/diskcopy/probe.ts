import { struct } from '../../base/struct.js';
import { KiB, SECTOR } from '../../base/units.js';
import type { Sample } from '../../disk/sample.js';

export const HEADER = struct('BE', {
  nameLength: [0, 'u8'],
  name: [1, 63],
  length: [64, 'u32'],
  tagsLength: [68, 'u32'],
  checksum: [72, 'u32'],
  tagsChecksum: [76, 'u32'],
  magic: [82, 'u16'],
});
export const MAGIC = 0x100;
export const TAG = 12;
const FLOPPIES = [400 * KiB, 720 * KiB, 800 * KiB, 1440 * KiB];
const MOST_PADDING = KiB;

/** The magic number is short, so the lengths must fit the file, or else be those of a floppy. */
export function probeDiskCopy({ head, size }: Sample): boolean {
  const { nameLength, name, length, tagsLength, magic } = HEADER.read(head);
  if (magic !== MAGIC || nameLength > name.length || length === 0 || length % SECTOR) return false;
  const padding = size - HEADER.size - length - tagsLength;
  if (padding >= 0 && padding < MOST_PADDING) return true;
  return FLOPPIES.includes(length) && [0, (length / SECTOR) * TAG].includes(tagsLength);
}
