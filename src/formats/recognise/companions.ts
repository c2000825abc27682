// Binary files that lie beside an image, under much the same name, and get named in its place.
import { startsWith, type Probe, type Sample } from '../format.js';
import type { Objection } from './candidate.js';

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
];

export function objectionToCompanion(sample: Sample): Objection | undefined {
  const [what, advice] = COMPANIONS.find(([, , probe]) => probe(sample)) ?? [];
  return what ? { reason: `this is ${what}, not a disk: ${advice}` } : undefined;
}
