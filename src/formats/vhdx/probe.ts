import { hasMagic, type Sample } from '../format.js';

export function probeVhdx({ head }: Pick<Sample, 'head'>): boolean {
  return hasMagic(head, 'vhdxfile');
}
