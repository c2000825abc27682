// Files that lie beside an image or in its folder, and get named in its place.
import { startsWith, type Probe, type Sample } from '../../disk/sample.js';
import { DESCRIPTOR_NAME } from '../../formats/parallels/layout.js';
import { HDD } from '../../formats/parallels/probe.js';
import type { Objection } from '../../wrappers/candidate.js';

const isTorrent: Probe = ({ head }) =>
  /^d(8:announce|13:announce-list|7:comment|10:created by|13:creation date|4:info)[\ddil]/.test(
    head.toString('latin1', 0, 32),
  );

const isPdf: Probe = (sample) =>
  startsWith('%PDF-')(sample) && /%%EOF\s*$/.test(sample.tail.toString('latin1'));

const COMPANIONS: [what: string, advice: string, probe: Probe][] = [
  ['a torrent', 'download the image with a BitTorrent client', isTorrent],
  [
    'an AppleDouble file',
    'name the file whose attributes it holds, without the leading ._',
    startsWith('\0\x05\x16\x07\0\x02\0\0'),
  ],
  ['a property list', 'name the image itself', startsWith('bplist00')],
  ['a PDF document', 'name the image itself', isPdf],
  // A folder stands for one of these two, whatever is left of it.
  [
    'a damaged property list',
    'a sparse bundle keeps two copies, Info.plist and Info.bckup, so name the other',
    ({ name }) => /^Info\.(plist|bckup)$/.test(name),
  ],
  [
    'a damaged Parallels descriptor',
    `a disk may keep two copies, ${DESCRIPTOR_NAME} and ${DESCRIPTOR_NAME}.Backup, so name the other`,
    ({ name }) => name.replace(/\.Backup$/, '') === DESCRIPTOR_NAME,
  ],
  [
    'an empty file',
    'if it is part of a Parallels disk, name the .hdd folder that it lies in',
    ({ name, size }) => size === 0 && HDD.name.test(name),
  ],
];

export function objectionToCompanion(sample: Sample): Objection | undefined {
  const [what, advice] = COMPANIONS.find(([, , probe]) => probe(sample)) ?? [];
  return what
    ? { reason: `this is ${what}, not a disk: ${advice}`, expendable: sample.size === 0 }
    : undefined;
}
