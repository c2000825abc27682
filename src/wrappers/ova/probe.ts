import type { Sample } from '../../disk/sample.js';
import { BLOCK, TAR_HEADER, TYPE } from '../tar/layout.js';
import { hasTarMagic } from '../tar/probe.js';

/** A tar that leads with an OVF descriptor, as the standard asks, or that is at least named as an OVA. */
export function probeOva({ head, name }: Sample): boolean {
  if (!hasTarMagic(head)) return false;
  for (let at = 0; at < head.length; at += BLOCK) {
    if (!hasTarMagic(head, at)) continue;
    const header = TAR_HEADER.read(head, at);
    const extended = [...TYPE.pax, TYPE.gnuLongName].includes(header.type.toString());
    const text = extended ? head.subarray(at + BLOCK, at + 2 * BLOCK) : header.name;
    if (/\.ovf(\0|\n|$)/i.test(text.toString('latin1'))) return true;
  }
  return /\.ova$/i.test(name);
}
