import { hasMagic, type Sample } from '../../disk/sample.js';

/** The signatures of the two versions that hold a disk. */
export const SIGNATURES = { 1: 'EVF\t\r\n\xff\0', 2: 'EVF2\r\n\x81\0' } as const;

const FILES_ONLY = 'it holds files, not a disk';

/** Relatives that are claimed only so that they are refused by name, and never shown as a raw disk. */
export const REFUSALS = [
  { signature: 'LVF\t\r\n\xff\0', why: `this is logical evidence (L01): ${FILES_ONLY}` },
  { signature: 'LEF2\r\n\x81\0', why: `this is logical evidence (Lx01): ${FILES_ONLY}` },
  { signature: 'ADCRYPT\0', why: 'this evidence is encrypted (AD encryption): decrypt it with FTK Imager' },
];

export function probeEwf({ head }: Pick<Sample, 'head'>): boolean {
  const known = [...Object.values(SIGNATURES), ...REFUSALS.map(({ signature }) => signature)];
  return known.some((signature) => hasMagic(head, signature));
}
