// Kinds of file that vdmount knows and cannot read. They are never shown as a raw disk.
import {
  hasBootSignature,
  hasMagic,
  startsWith as starts,
  type Probe,
  type Sample,
} from '../../disk/sample.js';
import type { Objection } from '../../wrappers/candidate.js';

/** For magic numbers so short that boot code might start with them. */
export const shortly =
  (pattern: RegExp): Probe =>
  ({ head }) =>
    pattern.test(head.toString('hex', 0, 16)) && !hasBootSignature(head);

const unpack = (command: string): string => `unpack it first, with ${command}`;

/** A Veeam file has no signature. After its version and a flag, it names its kind of digest. */
const isVeeam = shortly(/^[01].0000000[01]000000(030000006d643500|0[46]000000736861..)/);

const RESTORE = 'restore the disk from it first, with';

/** The first that matches counts. A kind that gets a reader only loses its row. */
const REFUSALS: [what: string, advice: string, probe: Probe][] = [
  ['a RAR archive', unpack('unrar x'), starts('Rar!\x1a\x07\0', 'Rar!\x1a\x07\x01\0')],
  ['an Apple ASIF image', 'convert it first, with diskutil image', starts('shdw\0\0\0\x01')],
  ['a Windows WIM archive, which holds files and no disk', 'open it with wimlib', starts('MSWIM\0\0\0')],
  ['an AD1 container, which holds files and no disk', 'open it with FTK Imager', starts('ADSEGMENTEDFILE\0')],
  ['a Partclone image', 'restore it first, with partclone.restore', starts('partclone-image')],
  ['an ntfsclone image', 'restore it first, with ntfsclone', starts('\0ntfsclone-image')],
  ['a Proxmox backup', unpack('vma extract'), starts('VMA\0\0\0\0\x01')],
  ['a MAME CHD image', unpack('chdman'), starts('MComprHD')],
  ['a Bochs redo log', 'merge it into its base first, with bximage', starts('Bochs Virtual HD Image')],
  ['a Veeam backup', `${RESTORE} Veeam's extract utility`, isVeeam],
  ['an ASDF snapshot', "read it with Dissect's tools", shortly(/^41534446..00000001/)],
  ['an Acronis backup', `${RESTORE} Acronis True Image`, starts('\xce\x24\xb9\xa2\x20\0')],
  [
    'a Windows NTBackup archive, which holds files and no disk',
    'open it with NTBackup',
    starts('TAPE\0\0\x03\0'),
  ],
  [
    'a saved state of a virtual machine',
    'name one of its disks',
    starts('QEVM\0\0\0\x03', 'LibvirtQemudSave', '\x7fVirtualBox SavedState'),
  ],
  ['a User-mode Linux COW file', 'merge it into its base first, with uml_moo', starts('OOOM\0\0\0')],
  [
    'an Alcohol 120% descriptor',
    'make an ISO of the .mdf beside it first, with mdf2iso',
    starts('MEDIA DESCRIPTOR'),
  ],
  ['a compressed ISO', unpack('maxcso --decompress'), shortly(/^(43|5a)49534f(18|00)000000/)],
  ['a PowerISO image', 'make an ISO of it first, with daa2iso', starts('DAA\0\0\0\0\0\0\0\0\0\0\0\0\0')],
];

export function objectionToKind(sample: Sample): Objection | undefined {
  if (hasMagic(sample.head, 'LUKS\xba\xbe\0\x02')) {
    return {
      reason: 'this LUKS2 volume is shown encrypted; to decrypt it, add --key-file or --volumes',
      shown: 'whole',
    };
  }
  const [what, advice] = REFUSALS.find(([, , probe]) => probe(sample)) ?? [];
  return what ? { reason: `this is ${what}: ${advice}` } : undefined;
}
