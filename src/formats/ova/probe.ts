import { hasMagic, type Sample } from '../format.js';
import { BLOCK, TAR_HEADER, TAR_MAGIC, TYPE } from './layout.js';

export function isTarHeader(bytes: Buffer, at = 0): boolean {
  return hasMagic(bytes, TAR_MAGIC, at + TAR_HEADER.offsetOf('magic'));
}

/** A tar that leads with an OVF descriptor, as the standard asks, or that is at least named as an OVA. */
export function probeOva({ head, name }: Sample): boolean {
  if (!isTarHeader(head)) return false;
  for (let at = 0; at < head.length; at += BLOCK) {
    if (!isTarHeader(head, at)) continue;
    const header = TAR_HEADER.read(head, at);
    const extended = [TYPE.pax, TYPE.gnuLongName].includes(header.type.toString());
    const text = extended ? head.subarray(at + BLOCK, at + 2 * BLOCK) : header.name;
    if (/\.ovf(\0|\n|$)/i.test(text.toString('latin1'))) return true;
  }
  return /\.ova$/i.test(name);
}
