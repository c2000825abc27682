import { hasMagic, type Sample } from '../format.js';

export function probeVhd({ head }: Sample): boolean {
  return hasMagic(head, 'conectix');
}
