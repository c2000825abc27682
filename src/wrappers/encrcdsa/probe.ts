import { hasMagic, type Sample } from '../../disk/sample.js';

/** Whether a file starts or ends as Apple's encryption has it, in version 2 or 1. */
export function probeEncrcdsa({ head, tail }: Pick<Sample, 'head' | 'tail'>): boolean {
  return hasMagic(head, 'encrcdsa') || tail.toString('latin1').endsWith('\0\0\0\x01cdsaencr');
}
