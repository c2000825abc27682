import { decodeText } from '../../base/text.js';
import { hasMagic, type Sample } from '../../disk/sample.js';
import { COWD_MAGIC, HOSTED_MAGIC, SE_MAGIC } from './layout.js';

/** Whether a file starts as a sparse extent does. */
export function isSparse(head: Buffer): boolean {
  return [HOSTED_MAGIC, COWD_MAGIC, SE_MAGIC].some((magic) => hasMagic(head, magic));
}

/** Not every writer starts with the usual comment, and people add their own. */
export function isDescriptor(head: Buffer): boolean {
  const lines = decodeText(head)
    .split('\0', 1)[0]!
    .split(/[\r\n]/)
    .map((line) => line.trim());
  const first = lines.find((line) => line) ?? '';
  if (/^# ?Disk Descriptor ?File/i.test(first)) return true;
  return /^(#|[\w.]+\s*=)/.test(first) && lines.some((line) => /^createType\s*=/i.test(line));
}

export function probeVmdk({ head, name }: Sample): boolean {
  // Only its name tells a piece of a split flat disk from a whole raw disk.
  return isSparse(head) || isDescriptor(head) || /-f\d{3,}\.vmdk$/i.test(name);
}
