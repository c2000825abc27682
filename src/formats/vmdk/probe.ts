import { hasMagic, type Sample } from '../format.js';

export function probeVmdk({ head }: Sample): boolean {
  return hasMagic(head, 'KDMV');
}
