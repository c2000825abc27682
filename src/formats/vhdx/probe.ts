import { hasMagic, type Sample } from '../format.js';

export function probeVhdx({ head }: Sample): boolean {
  return hasMagic(head, 'vhdxfile');
}
