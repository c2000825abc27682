// Images whose signature is damaged, told by what is left of their header. Their names may claim nothing.
import { MiB, SECTOR } from '../../base/units.js';
import { SIGNATURE as AFF_SIGNATURE } from '../../formats/aff/layout.js';
import { TRAILER_MAGIC } from '../../formats/dmg/layout.js';
import { SIGNATURES as EWF_SIGNATURES } from '../../formats/ewf/probe.js';
import { hasMagic, type Probe, type Sample } from '../../disk/sample.js';
import { MAGIC as PARALLELS_MAGIC } from '../../formats/parallels/layout.js';
import type { Objection } from '../../wrappers/candidate.js';

/** Whether some of a signature's bytes are wrong, but no more than a quarter. It must be a long one. */
function nearlyHas(bytes: Buffer, signature: string): boolean {
  const wrong = [...signature].filter((character, at) => character.charCodeAt(0) !== bytes[at]).length;
  return wrong > 0 && wrong <= signature.length / 4;
}

const nearlyStartsWith =
  (...signatures: string[]): Probe =>
  ({ head }) =>
    signatures.some((signature) => nearlyHas(head, signature));

const QCOW2_AT = { version: 4, clusterBits: 20, refcountTable: 48 };
const VDI_AT = { version: 68, sectorSize: 360, blockSize: 376 };
const VMDK_AT = { tableEntries: 44, lineEnds: 73 };
const EWF_FIRST_SECTION_AT = 13;

const isQcow2: Probe = ({ head, size }) => {
  const clusterBits = head.readUInt32BE(QCOW2_AT.clusterBits);
  const refcountTable = Number(head.readBigUInt64BE(QCOW2_AT.refcountTable));
  return (
    [2, 3].includes(head.readUInt32BE(QCOW2_AT.version)) &&
    clusterBits >= 9 &&
    clusterBits <= 21 &&
    refcountTable > 0 &&
    refcountTable < size &&
    refcountTable % 2 ** clusterBits === 0
  );
};

const isVdi: Probe = ({ head }) =>
  hasMagic(head, '\x01\0\x01\0', VDI_AT.version) &&
  head.readUInt32LE(VDI_AT.sectorSize) === SECTOR &&
  head.readUInt32LE(VDI_AT.blockSize) === MiB;

const isVmdk: Probe = ({ head }) =>
  hasMagic(head, '\n \r\n', VMDK_AT.lineEnds) && head.readUInt32LE(VMDK_AT.tableEntries) === 512;

const isEwf: Probe = (sample) =>
  nearlyStartsWith(...Object.values(EWF_SIGNATURES))(sample) ||
  ['header', 'header2'].some((name) => hasMagic(sample.head, name.padEnd(16, '\0'), EWF_FIRST_SECTION_AT));

const KINDS: [what: string, probe: Probe, isEvidence?: true][] = [
  ['a qcow2 image', isQcow2],
  ['a VDI image', isVdi],
  ['a VMDK image', isVmdk],
  ['a VHDX image', nearlyStartsWith('vhdxfile')],
  ['EWF evidence', isEwf, true],
  ['an AFF image', nearlyStartsWith(AFF_SIGNATURE), true],
  ['a Parallels image', nearlyStartsWith(...Object.values(PARALLELS_MAGIC))],
  ['an Apple sparse image', nearlyStartsWith('sprs\0\0\0\x03')],
  ['a DMG image', ({ tail }) => nearlyHas(tail, TRAILER_MAGIC)],
  ['an xz file', nearlyStartsWith('\xfd7zXZ\0\0')],
  ['a 7z archive', nearlyStartsWith("7z\xbc\xaf'\x1c\0")],
];

export function objectionToDamagedImage(sample: Sample): Objection | undefined {
  const [what, , isEvidence] = KINDS.find(([, probe]) => probe(sample)) ?? [];
  if (!what) return undefined;
  const reason = `this is ${what} whose signature is damaged: copy or download it again`;
  return { reason, expendable: !isEvidence };
}
