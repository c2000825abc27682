import { hasMagic, type Sample } from '../format.js';

export function probeOva({ head }: Sample): boolean {
  return hasMagic(head, 'ustar', 257);
}
