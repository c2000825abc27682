import { hasMagic, type Sample } from '../../disk/sample.js';
import { checksumHolds, textIn } from './fields.js';
import { TAR_HEADER, TAR_MAGIC } from './layout.js';

export const XVA_DESCRIPTOR = 'ova.xml';
const IMAGE_NAME = /\.(raw|img|dd|iso|qcow2?|vdi|vmdk|vhdx?|e01)$/i;
const MEDIUM_NAME = /\.(img|ima|image|raw|dd|dsk|flp|vfd|adf|bin|tap|tape)$/i;

export function hasTarMagic(bytes: Buffer, at = 0): boolean {
  return hasMagic(bytes, TAR_MAGIC, at + TAR_HEADER.offsetOf('magic'));
}

/** Whether its name, or that of its first member, says that the file is an archive and no disk. */
export function isPlainlyArchive({ head, name }: Pick<Sample, 'head' | 'name'>): boolean {
  const first = textIn(TAR_HEADER.read(head).name);
  return /\.(tar|box|xva)$/i.test(name) || IMAGE_NAME.test(first) || first === XVA_DESCRIPTOR;
}

/** Old floppies and tapes hold a bare tar archive, and their images are raw disks. */
export function probeTar(sample: Sample): boolean {
  const { head, name } = sample;
  if (!hasTarMagic(head) && !(head[0] && checksumHolds(head))) return false;
  return isPlainlyArchive(sample) || !MEDIUM_NAME.test(name);
}
