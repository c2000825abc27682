import { hasMagic, type Sample } from '../../disk/sample.js';

export function probeVhdx({ head }: Pick<Sample, 'head'>): boolean {
  return hasMagic(head, 'vhdxfile');
}
