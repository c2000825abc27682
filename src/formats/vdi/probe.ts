import { hasMagic, type Sample } from '../format.js';

export function probeVdi({ head }: Sample): boolean {
  return hasMagic(head, '\x7f\x10\xda\xbe', 64);
}
