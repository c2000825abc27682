// Compressors, archivers and encodings that vdmount cannot undo. The signatures and suffixes are those that
// shared-mime-info and file(1) list, with the containers of CD programs.
import { printable } from '../../base/text.js';
import { hasMagic, startsWith, type Probe, type Sample } from '../../disk/sample.js';
import type { Objection } from '../../wrappers/candidate.js';
import { shortly } from './refused.js';

const at =
  (offset: number, pattern: RegExp): Probe =>
  ({ head }) =>
    pattern.test(head.toString('latin1', offset, offset + 128));

/** The last eight bytes are a version, and the place of the track list. */
const isDiscJuggler: Probe = ({ tail, size }) => {
  const [version, place] = [tail.readUInt32LE(tail.length - 8), tail.readUInt32LE(tail.length - 4)];
  return version >= 0x80000004 && version <= 0x80000006 && place > 0 && place < size;
};

const isBinHex: Probe = ({ head }) =>
  !head.subarray(0, 512).includes(0) && /^\(This file must be converted/m.test(head.toString('latin1'));

/** Suffixes are matched in any letter case. */
const PACKINGS: [what: string, command: string, suffixes: string, probe?: Probe][] = [
  ['a Unix compress (.Z) file', 'gzip -dk', 'Z|taz', shortly(/^1f9d([08][9a-f]|[19]0)/)],
  ['a Unix pack file', 'gzip -dk', '', (sample) => sample.size % 128 !== 0 && shortly(/^1f(1e|a0)/)(sample)],
  ['a frozen file', 'melt', '', (sample) => sample.size % 128 !== 0 && shortly(/^1f9[ef]/)(sample)],
  ['a zlib stream', 'pigz -dk', 'zz|zlib'],
  ['an lzop file', 'lzop -d', 'lzo|tzo', startsWith('\x89LZO\0\r\n\x1a\n')],
  ['an lrzip file', 'lrunzip', 'lrz|tlrz', startsWith('LRZI\0')],
  ['an rzip file', 'rzip -dk', 'rz', startsWith('RZIP\x02', 'RZIP\x01')],
  ['a bzip3 file', 'bzip3 -d', 'bz3', startsWith('BZ3v1')],
  ['a ZPAQ archive', 'zpaq x', 'zpaq', shortly(/^376b5374a0318|^7a50510[12]01/)],
  ['a Snappy stream', 'snzip -d', 'sz|snappy', startsWith('\xff\x06\0\0sNaPpY')],
  ['an LZFSE stream', 'lzfse -decode', 'lzfse', (s) => startsWith('bvx')(s) && hasMagic(s.tail, 'bvx$', 508)],
  ['a qpress archive', 'qpress -d', 'qp', startsWith('qpress10')],
  ['an MS-DOS compressed file', '7zz x', '', startsWith('SZDD\x88\xf0\x27\x33')],
  ['a PowerPacker or XPK file', 'ancient decompress', '', shortly(/^50503(13|23)[01]09|^58504b46/)],
  ['a cabinet archive', '7zz x', 'cab', startsWith('MSCF\0\0\0\0')],
  ['an ARJ archive', '7zz x', 'arj', shortly(/^60ea..0[0-9a](1e|22)/)],
  ['an LHA archive', '7zz x', 'lha|lzh|lhz', at(2, /^-(lh[ \dd]|lz[45s])-/)],
  ['a cpio archive', '7zz x', 'cpio|bcpio|sv4cpio|sv4crc', at(0, /^07070[127][\dA-Fa-f]{70}/)],
  ['an ar archive or a Debian package', '7zz x', 'ar|deb|udeb', startsWith('!<arch>\n')],
  ['an RPM package', '7zz x', 'rpm', shortly(/^edabeedb0[34]/)],
  ['a XAR archive', '7zz x', 'xar|xip', startsWith('xar!\0')],
  ['a StuffIt archive', 'unar', 'sit|sitx|sea', at(0, /^(SIT!.{6}rLau|StuffIt[ !])/s)],
  ['a Compact Pro archive', 'unar', 'cpt'],
  ['a BinHex file', 'unar', 'hqx', isBinHex],
  ['an AppleSingle file', 'unar', '', startsWith('\0\x05\x16\0\0\x02\0\0', '\0\x05\x16\0\0\x01\0\0')],
  ['a ShrinkIt archive', 'nulib2 -x', 'shk|sdk|bxy', startsWith('N\xf5F\xe9l\xe5')],
  ['an ACE archive', 'unace x', 'ace', at(7, /^\*\*ACE\*\*/)],
  ['an ALZip archive', 'unar', 'alz', startsWith('ALZ\x01')],
  ['an ARC archive', 'unar', 'arc', at(0, /^\x1a[\x02-\x09][\w$~-]{1,8}(\.\w{1,3})?\0/)], // eslint-disable-line no-control-regex
  ['an Amiga LZX archive', 'unar', 'lzx'],
  ['a Zoo archive', 'unar', 'zoo', at(20, /^\xdc\xa7\xc4\xfd/)],
  ['a DAR archive', 'dar -x', 'dar'],
  ['a uuencoded file', 'uudecode', 'uue|uu', at(0, /^begin(-base64)? [0-7]{3,4} \S.*\r?\n/)],
  ['a file in base64', 'base64 -d', 'b64|base64'],
  ['an OpenPGP message', 'gpg --decrypt', 'gpg|pgp', startsWith('-----BEGIN PGP MESSAGE-----')],
  ['a file that age has encrypted', 'age --decrypt', 'age', startsWith('age-encryption.org/v1\n')],
  ['an ECM file', 'unecm or ecm2bin', 'ecm', shortly(/^45434d00/)],
  ['an UltraISO (ISZ) image', 'UltraISO or isz2iso', 'isz', shortly(/^49735a21/)],
  ['a DiscJuggler (CDI) image', 'cdirip', 'cdi', isDiscJuggler],
  [
    'a MagicISO (UIF) image',
    'uif2iso',
    'uif',
    ({ tail }) => hasMagic(tail, 'bbis\x40\0\0\0', tail.length - 64),
  ],
  ['a gBurner image', 'daa2iso', 'gbi', startsWith('GBI\0\0\0\0\0\0\0\0\0\0\0\0\0')],
  ['a zisofs file', 'mkzftree -uF', '', startsWith('\x37\xe4\x53\x96\xc9\xdb\xd6\x07')],
  [
    'a packed GameCube or Wii disc',
    'dolphin-tool convert',
    'wbfs|wia|rvz|gcz',
    shortly(/^(574941|52565a)01|^01c00bb1/),
  ],
];

export function objectionToPacking(sample: Sample): Objection | undefined {
  const [what, command] = PACKINGS.find(([, , , probe]) => probe?.(sample)) ?? [];
  return what ? { reason: `this is ${what}: unpack it first, with ${command}` } : undefined;
}

export function objectionToPackedName({ name }: Sample): Objection | undefined {
  const [what, command] =
    PACKINGS.find(([, , suffixes]) => suffixes && RegExp(`\\.(${suffixes})$`, 'i').test(name)) ?? [];
  return what
    ? { reason: `${printable(name)} is named as ${what}: unpack it first, with ${command}` }
    : undefined;
}
