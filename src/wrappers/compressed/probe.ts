// Files that are one compressed file.
import { BZIP2_HEADER, GZIP_HEADER, LZIP_HEADER } from '../../codecs/stream/members.js';
import { hasBootSignature, hasMagic, type Probe } from '../../disk/sample.js';

/** Each kind's suffixes, and what they stand for in the name of the file inside. */
const SUFFIXES = {
  gzip: { gz: '', gzip: '', tgz: '.tar', adz: '.adf' },
  bzip2: { bz2: '', bz: '', bzip2: '', tb2: '.tar', tbz: '.tar', tbz2: '.tar' },
  xz: { xz: '', txz: '.tar' },
  zstd: { zst: '', zstd: '', tzst: '.tar' },
  lzip: { lz: '', lzip: '', tlz: '.tar' },
  lzma: { lzma: '', tlz: '.tar' },
  lz4: { lz4: '', tlz4: '.tar' },
  brotli: { br: '', brotli: '', tbr: '.tar' },
};
export type Compressor = keyof typeof SUFFIXES;

const ALL_SUFFIXES = new Map(Object.values(SUFFIXES).flatMap((suffixes) => Object.entries(suffixes)));

export const isCompressor = (kind: string): kind is Compressor => Object.hasOwn(SUFFIXES, kind);

const suffixOf = (name: string): string => /.\.(\w+)$/s.exec(name)?.[1]!.toLowerCase() ?? '';

/** `disk.img` for `disk.img.xz`, whichever compressor made it. A name without such a suffix stays as it is. */
export function innerName(name: string): string {
  const inner = ALL_SUFFIXES.get(suffixOf(name));
  return inner === undefined ? name : name.slice(0, name.lastIndexOf('.')) + inner;
}

/** Whether `kind` is a compressor, and `name` ends as its files do. */
export function isNamedAs(kind: string, name: string): boolean {
  return isCompressor(kind) && Object.hasOwn(SUFFIXES[kind], suffixOf(name));
}

export const isDmgName = (name: string): boolean => suffixOf(name) === 'dmg';

/**
 * The magic numbers are so short that boot code might start with them. So a file needs its kind's suffix too,
 * or else a usual header and no boot sector's signature.
 */
function probeOf(kind: Compressor, magic: RegExp, header: RegExp): Probe {
  return ({ head, name }) => {
    const start = head.toString('hex', 0, 16);
    if (!magic.test(start)) return false;
    return isNamedAs(kind, name) || (header.test(start) && !hasBootSignature(head));
  };
}

export const probeGzip = probeOf('gzip', /^1f8b08/, GZIP_HEADER);
export const probeBzip2 = probeOf('bzip2', /^425a683[1-9]/, BZIP2_HEADER);
/** pzstd starts with a skippable frame. */
export const probeZstd = probeOf('zstd', /^(28b52ffd|5.2a4d18)/, /^(28b52ffd|502a4d1804000000.{8}28b52ffd)/);
export const probeXz: Probe = ({ head }) => hasMagic(head, '\xfd7zXZ\0\0');
export const probeLzip = probeOf('lzip', /^4c5a4950/, LZIP_HEADER);
export const probeLz4 = probeOf(
  'lz4',
  /^(04224d18|02214c18|5.2a4d18)/,
  /^(04224d18[4-7].[4-7]0|02214c18.{6}00)/,
);
/** It has no magic number: its settings, a dictionary of whole pages, a size or none, and a zero that starts the data. */
export const probeLzma = probeOf(
  'lzma',
  /^(?!0{26})([\da-d].|e0).{24}00/,
  /^5d00(?!0{6}).0.{4}(f{16}|(?!0{12}).{12}0000)00/,
);
/** Nothing in it tells it from noise. */
export const probeBrotli: Probe = ({ name, size }) => size > 0 && isNamedAs('brotli', name);
