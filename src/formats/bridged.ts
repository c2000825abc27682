// Formats that QEMU reads for vdmount, through the bridge.
import { hasMagic, startsWith, type Probe } from '../disk/sample.js';

export interface BridgedFormat {
  name: string;
  /** QEMU's driver for it, where that is not `name`. */
  qemu?: string;
  /** The native format whose signature it shares. */
  variantOf?: string;
  encrypted?: true;
  /** Set if QEMU cannot write it. */
  readOnly?: true;
  probe: Probe;
}

const isQcow1 = startsWith('QFI\xfb\0\0\0\x01');
const isQcow2 = startsWith('QFI\xfb\0\0\0\x02', 'QFI\xfb\0\0\0\x03');
const CIPHER_AT = { qcow: 36, qcow2: 32 };
const BOCHS_TYPE_AT = 32;

/** In the order of probing. */
export const BRIDGED: BridgedFormat[] = [
  {
    name: 'qcow2-encrypted',
    qemu: 'qcow2',
    variantOf: 'qcow2',
    encrypted: true,
    probe: (sample) => isQcow2(sample) && sample.head.readUInt32BE(CIPHER_AT.qcow2) !== 0,
  },
  {
    name: 'qcow-encrypted',
    qemu: 'qcow',
    variantOf: 'qcow2',
    encrypted: true,
    probe: (sample) => isQcow1(sample) && sample.head.readUInt32BE(CIPHER_AT.qcow) !== 0,
  },
  { name: 'qcow', variantOf: 'qcow2', probe: isQcow1 },
  { name: 'qed', probe: startsWith('QED\0') },
  { name: 'cloop', readOnly: true, probe: startsWith('#!/bin/sh\n#V2.0 Format\n') },
  {
    name: 'bochs',
    readOnly: true,
    probe: ({ head }) =>
      hasMagic(head, 'Bochs Virtual HD Image') &&
      hasMagic(head, 'Redolog\0\0\0\0\0\0\0\0\0Growing', BOCHS_TYPE_AT),
  },
  // vdmount reads it itself, unless only QEMU has its cipher.
  { name: 'luks', encrypted: true, probe: startsWith('LUKS\xba\xbe\0\x01') },
];
