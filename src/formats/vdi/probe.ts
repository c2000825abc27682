import type { Sample } from '../../disk/sample.js';
import { HEADER, SIGNATURE } from './layout.js';

export function probeVdi({ head }: Pick<Sample, 'head'>): boolean {
  return head.readUInt32LE(HEADER.offsetOf('signature')) === SIGNATURE;
}
