// Files that are one compressed file.
import { BZIP2_HEADER, GZIP_HEADER } from '../../codecs/stream/members.js';
import { hasMagic, type Probe } from '../../disk/sample.js';

const BOOT_SIGNATURE_AT = 510;

/** Each kind's suffixes, and what they stand for in the name of the file inside. */
const SUFFIXES = {
  gzip: { gz: '', gzip: '', tgz: '.tar', adz: '.adf' },
  bzip2: { bz2: '', bzip2: '', tbz: '.tar', tbz2: '.tar' },
  xz: { xz: '', txz: '.tar' },
  zstd: { zst: '', zstd: '', tzst: '.tar' },
};
export type Compressor = keyof typeof SUFFIXES;

/** `disk.img` for `disk.img.xz`. A name without the suffix stays as it is. */
export function innerName(kind: Compressor, name: string): string {
  const [, stem, suffix = ''] = /^(.+)\.(\w+)$/s.exec(name) ?? [];
  const known = Object.entries(SUFFIXES[kind]).find(([each]) => each === suffix.toLowerCase());
  return known ? stem + known[1] : name;
}

/** Whether `kind` is a compressor, and `name` ends as its files do. */
export function isNamedAs(kind: string, name: string): boolean {
  return Object.hasOwn(SUFFIXES, kind) && innerName(kind as Compressor, name) !== name;
}

/**
 * The magic numbers are so short that boot code might start with them. So a file needs its kind's suffix too,
 * or else a usual header and no boot sector's signature.
 */
function probeOf(kind: Compressor, magic: RegExp, header: RegExp): Probe {
  return ({ head, name }) => {
    const start = head.toString('hex', 0, 16);
    if (!magic.test(start)) return false;
    return isNamedAs(kind, name) || (header.test(start) && !hasMagic(head, '\x55\xaa', BOOT_SIGNATURE_AT));
  };
}

export const probeGzip = probeOf('gzip', /^1f8b08/, GZIP_HEADER);
export const probeBzip2 = probeOf('bzip2', /^425a683[1-9]/, BZIP2_HEADER);
/** pzstd starts with a skippable frame. */
export const probeZstd = probeOf('zstd', /^(28b52ffd|5.2a4d18)/, /^(28b52ffd|502a4d1804000000.{8}28b52ffd)/);
export const probeXz: Probe = ({ head }) => hasMagic(head, '\xfd7zXZ\0\0');
