// Formats that vdmount recognises but has no reader for. They are never shown as a raw disk.
import { hasMagic, type Sample } from './format.js';

/** Read through the QEMU bridge, by the name of QEMU's driver. These are probed before our own formats. */
export const BRIDGED: { name: string; probe(sample: Sample): boolean }[] = [
  { name: 'qed', probe: ({ head }) => hasMagic(head, 'QED\0') },
];

/** Refused, saying what to do instead. Probed when no format but raw is left. */
export const REFUSED: { what: string; advice: string; probe(sample: Sample): boolean }[] = [
  { what: 'a gzip file', advice: 'unpack it first', probe: ({ head }) => hasMagic(head, '\x1f\x8b\x08') },
];
