// Which of a VHD's two footers to believe, and what size it means.
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { toNumber } from '../../base/struct.js';
import { SECTOR } from '../../base/units.js';
import type { Opener } from '../format.js';
import { noteDamage } from '../../wrappers/opener.js';
import { hasMagic } from '../../disk/sample.js';
import {
  FOOTER,
  FOOTER_MAGIC,
  isSealed,
  MAX_SIZE,
  sizeByGeometry,
  TYPE,
  VERSION,
  type Footer,
} from './layout.js';
import { endFooter, isFixed } from './probe.js';

/** These show the guest the geometry's sectors. Every other writer means the recorded size. */
const GEOMETRY_CREATORS = ['vpc ', 'qemu'];
/** QEMU 7 goes by the geometry for all but these. */
const QEMU_SIZE_CREATORS = ['win ', 'qem2', 'd2v ', 'CTXS', 'tap\0'];

export interface Described {
  footer: Footer;
  size: number;
  /** Whether QEMU accepts the footer and finds the same size. */
  qemuAgrees: boolean;
}

function diskSizeIn(footer: Footer): number {
  const recorded = toNumber(footer.size, 'the size of the disk');
  const byGeometry = GEOMETRY_CREATORS.includes(footer.creator.toString('latin1')) && sizeByGeometry(footer);
  return byGeometry ? Math.min(byGeometry, recorded) : recorded;
}

function sizeInQemu(bytes: Buffer): number | undefined {
  if (!isSealed(FOOTER, bytes)) return undefined;
  const footer = FOOTER.read(bytes);
  const exact = QEMU_SIZE_CREATORS.includes(footer.creator.toString('latin1'));
  const size = (exact ? undefined : sizeByGeometry(footer)) ?? Number(footer.size);
  return size <= MAX_SIZE && size % SECTOR === 0 ? size : undefined;
}

export async function readFooter(opener: Opener): Promise<Described> {
  const { file } = opener;
  const head = await readBytes(file, 0, FOOTER.size, 'the VHD footer');
  const tail = await readBytes(file, file.size - FOOTER.size, FOOTER.size, 'the VHD footer');
  const ends = { head, tail, size: file.size };
  const end = endFooter(ends);
  // The first sector of a fixed image is the guest's, whatever it looks like.
  const copy = hasMagic(head, FOOTER_MAGIC) && !isFixed(ends) ? head : undefined;
  // So is the last sector of a truncated one, so a footer there must have the UUID of a sound copy.
  const foreign =
    copy && end && isSealed(FOOTER, copy) && !FOOTER.read(copy).uuid.equals(FOOTER.read(end.bytes).uuid);
  const found = [foreign ? undefined : end?.bytes, copy].filter((bytes) => bytes !== undefined);
  const bytes = found.find((candidate) => isSealed(FOOTER, candidate)) ?? found[0];
  if (!bytes) throw damaged('this is not a VHD image: it has no footer');

  const footer = FOOTER.read(bytes);
  if (footer.version >>> 16 !== VERSION >>> 16) {
    throw unsupported(`VHD version ${footer.version >>> 16} is not supported, only version 1`);
  }
  const size = diskSizeIn(footer);
  const fixed = footer.type === TYPE.fixed;
  if (fixed && (bytes === copy || size > end!.at)) {
    throw damaged('the file is shorter than the fixed disk that its footer describes');
  }
  if (!isSealed(FOOTER, bytes))
    noteDamage(opener, "the VHD footer's checksum is wrong; reading it all the same");
  if (bytes === copy)
    noteDamage(opener, 'the VHD footer is missing or damaged; reading its copy. The file may be truncated');

  const whole = end?.at === file.size - FOOTER.size && bytes !== copy;
  const startsLikeImage = hasMagic(head, FOOTER_MAGIC);
  return {
    footer,
    size,
    qemuAgrees: whole && startsLikeImage !== fixed && sizeInQemu(copy ?? bytes) === size,
  };
}
