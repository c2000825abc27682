// Images that emulators and floppy readers write: sectors behind a header, or tracks and flux with no plain sectors.
import { struct } from '../../base/struct.js';
import { hasMagic, startsWith, type Probe, type Sample } from '../../disk/sample.js';
import type { Objection } from '../../wrappers/candidate.js';

/** Where the sectors lie in the file. */
type Span = { offset: number; length: number };

const ANEX86 = struct('LE', {
  reserved: [0, 'u32'],
  offset: [8, 'u32'],
  length: [12, 'u32'],
  sectorSize: [16, 'u32'],
  sectors: [20, 'u32'],
  heads: [24, 'u32'],
  cylinders: [28, 'u32'],
});
const NHD_OFFSET_AT = 0x110;
const ATR_HEADER = 16;
const D88 = struct('LE', { size: [0x1c, 'u32'], firstTrack: [0x20, 'u32'] });
const D88_HEADER_SIZES = [0x2a0, 0x2b0];

const toEnd = (offset: number, size: number): Span => ({ offset, length: size - offset });

/** HDI and FDI have no signature, but their geometry multiplies out to their length. */
function anex86({ head }: Sample): Span | undefined {
  const { reserved, offset, length, sectorSize, sectors, heads, cylinders } = ANEX86.read(head);
  const sound = reserved === 0 && offset >= ANEX86.size && [128, 256, 512, 1024, 2048].includes(sectorSize);
  return sound && length > 0 && sectorSize * sectors * heads * cylinders === length
    ? { offset, length }
    : undefined;
}

const HEADERED: [what: string, spanOf: (sample: Sample) => Span | undefined][] = [
  ['a PC-98 HDI or FDI image', anex86],
  [
    'a PC-98 NHD image',
    ({ head, size }) =>
      hasMagic(head, 'T98HDDIMAGE.R0') ? toEnd(head.readUInt32LE(NHD_OFFSET_AT), size) : undefined,
  ],
  [
    'an Atari ATR image',
    ({ head, size }) =>
      hasMagic(head, '\x96\x02') && size % 128 === ATR_HEADER ? toEnd(ATR_HEADER, size) : undefined,
  ],
];

/** For signatures of a few letters, which the start of a raw disk could spell by chance. */
const named =
  (names: RegExp, ...signatures: string[]): Probe =>
  (sample) =>
    names.test(sample.name) && startsWith(...signatures)(sample);

function isD88({ head, size }: Sample): boolean {
  const header = D88.read(head);
  return header.size === size && D88_HEADER_SIZES.includes(header.firstTrack);
}

const HXC = 'the HxC Floppy Emulator software';

const TRACKED: [what: string, tool: string, probe: Probe][] = [
  [
    'an ImageDisk (IMD) floppy image',
    "libdsk's dsktrans",
    ({ head }) => /^IMD[ \d]/.test(head.toString('latin1', 0, 4)),
  ],
  ['a Teledisk floppy image', "libdsk's dsktrans", named(/\.td\d$/i, 'TD\0', 'td\0')],
  ['a CopyQM floppy image', "libdsk's dsktrans", named(/\.cqm$/i, 'CQ\x14')],
  ['an Amstrad CPC floppy image', "libdsk's dsktrans", startsWith('MV - CPC', 'EXTENDED CPC DSK')],
  ['an HFE floppy image', HXC, startsWith('HXCPICFE', 'HXCHFEV3', 'HXCMFM\0')],
  ['a SuperCard Pro flux image', HXC, named(/\.scp$/i, 'SCP')],
  [
    'a KryoFlux stream',
    HXC,
    ({ head }) => hasMagic(head, '\x0d\x04') && /host_date=|KryoFlux/.test(head.toString('latin1', 0, 256)),
  ],
  ['an IPF floppy image', HXC, startsWith('CAPS\0\0\0\x0c')],
  ['a Pasti (STX) floppy image', HXC, startsWith('RSY\0\x03\0')],
  ['an Atari MSA floppy image', HXC, named(/\.msa$/i, '\x0e\x0f')],
  ['an extended Amiga ADF image', HXC, startsWith('UAE--ADF', 'UAE-1ADF')],
  ['an Amiga DMS archive', 'xdms', startsWith('DMS!')],
  ['a D88 floppy image', HXC, isD88],
  ['an 86Box floppy image', "MAME's floptool", startsWith('86BF')],
  ['a MAME flux image', "MAME's floptool", startsWith('MAMEFLOPPYIMAGE', 'MESSFLOPPYIMAGE')],
  ['a Commodore G64 image', "VICE's c1541", startsWith('GCR-1541', 'GCR-1571')],
  [
    'an Applesauce WOZ, MOOF or A2R image',
    'Applesauce',
    ({ head }) => /^(WOZ\d|MOOF|A2R\d)\xff\n\r\n/.test(head.toString('latin1', 0, 8)),
  ],
];

export function objectionToOldImage(sample: Sample): Objection | undefined {
  for (const [what, spanOf] of HEADERED) {
    const span = spanOf(sample);
    if (!span || span.offset >= sample.size) continue;
    const flags = `--in raw --offset ${span.offset} --sizelimit ${span.length}`;
    return { reason: `this is ${what}, whose sectors lie behind a header: mount it with ${flags}` };
  }
  const [what, tool] = TRACKED.find(([, , probe]) => probe(sample)) ?? [];
  if (!what) return undefined;
  return {
    reason: `this is ${what}, which holds no plain sectors: convert it to a raw image first, with ${tool}`,
  };
}
