// Kinds of file that vdmount knows and cannot read. They are never shown as a raw disk.
import { hasMagic, startsWith as starts, type Probe, type Sample } from '../format.js';
import { isTarHeader } from '../ova/probe.js';

const BOOT_SIGNATURE_AT = 510;

/** For magic numbers so short that boot code might start with them. */
const shortly =
  (pattern: RegExp): Probe =>
  ({ head }) =>
    pattern.test(head.toString('hex', 0, 16)) && !hasMagic(head, '\x55\xaa', BOOT_SIGNATURE_AT);

const isZip = shortly(/^504b0304..0[03]/);
const mentions = ({ head }: Sample, ...texts: string[]): boolean => texts.some((text) => head.includes(text));
const unpack = (command: string): string => `unpack it first, with ${command}`;

/** Old floppies and tapes hold a bare tar archive, and their images are raw disks. */
function isTarOfImage({ head, name }: Sample): boolean {
  const member = head.toString('latin1', 0, head.indexOf(0));
  const image = /(\.(raw|img|dd|iso|qcow2?|vdi|vmdk|vhdx?|e01)|^ova\.xml)$/i;
  return isTarHeader(head) && (/\.(tar|box)$/i.test(name) || image.test(member));
}

const REFUSALS: [what: string, advice: string, probe: Probe][] = [
  [
    'an AFF4 container',
    'export the disk from it first, with aff4imager or pyaff4',
    (sample) =>
      isZip(sample) &&
      (mentions(sample, 'aff4://', 'aff4%3A', 'container.description', 'information.turtle') ||
        sample.tail.includes('aff4://')),
  ],
  ['a zip archive', unpack('unzip'), isZip],
  ['a gzip file', unpack('gunzip'), shortly(/^1f8b08[01].{9}0[024](0.|1[0-3]|ff)/)],
  ['an xz file', unpack('unxz'), starts('\xfd7zXZ\0\0')],
  ['a bzip2 file', unpack('bunzip2'), shortly(/^425a683[1-9]314159265359/)],
  ['a zstd file', unpack('unzstd'), shortly(/^(28b52ffd|502a4d1804000000.{8}28b52ffd)/)],
  ['an LZ4 file', unpack('unlz4'), shortly(/^04224d18[4-7]/)],
  ['an lzip file', unpack('lzip -d'), shortly(/^4c5a495001/)],
  ['an lzop file', unpack('lzop -d'), starts('\x89LZO\0\r\n\x1a\n')],
  ['a 7z archive', unpack('7z x'), starts("7z\xbc\xaf'\x1c\0")],
  ['a RAR archive', unpack('unrar x'), starts('Rar!\x1a\x07\0', 'Rar!\x1a\x07\x01\0')],
  ['a tar archive', unpack('tar -x'), isTarOfImage],
  ['a LUKS2 volume, which QEMU cannot decrypt', 'open it with cryptsetup', starts('LUKS\xba\xbe\0\x02')],
  [
    'an encrypted DMG',
    'decrypt it first, with hdiutil convert',
    ({ head, tail }) => hasMagic(head, 'encrcdsa') || tail.toString('latin1').endsWith('cdsaencr'),
  ],
  ['an Apple sparse image', 'convert it first, with hdiutil convert', starts('sprs\0\0\0\x03')],
  ['an Apple ASIF image', 'convert it first, with diskutil image', starts('shdw\0\0\0\x01')],
  ['an Android sparse image', unpack('simg2img'), starts('\x3a\xff\x26\xed\x01\0')],
  ['a Windows WIM archive, which holds files and no disk', 'open it with wimlib', starts('MSWIM\0\0\0')],
  ['an AD1 container, which holds files and no disk', 'open it with FTK Imager', starts('ADSEGMENTEDFILE\0')],
  ['a Partclone image', 'restore it first, with partclone.restore', starts('partclone-image')],
  ['an ntfsclone image', 'restore it first, with ntfsclone', starts('\0ntfsclone-image')],
  ['a Proxmox backup', unpack('vma extract'), starts('VMA\0\0\0\0\x01')],
  ['a MAME CHD image', unpack('chdman'), starts('MComprHD')],
  ['a Bochs redo log', 'merge it into its base first, with bximage', starts('Bochs Virtual HD Image')],
  [
    'the descriptor of a Parallels disk',
    'name the .hds file beside it',
    (sample) => hasMagic(sample.head, '<?xml') && mentions(sample, '<Parallels_disk_image'),
  ],
];

/** Refused, saying what to do instead. Probed when no format but raw is left. */
export const REFUSED = REFUSALS.map(([what, advice, probe]) => ({ what, advice, probe }));
