// A raw disk cut into files that differ only in a counter at the end of their names.
import { concat, readOnly } from '../../disk/compose.js';
import type { Image, Opener } from '../format.js';
import { openParts } from './parts.js';

export async function open(opener: Opener): Promise<Image> {
  const parts = await openParts(opener, opener.name, opener.file);
  if (parts.length === 1) return { disk: readOnly(opener.file) };
  return {
    disk: readOnly(concat(parts.map(({ file }) => file))),
    facts: [['Parts', `${parts.length}, ${opener.name} to ${parts.at(-1)!.name}`]],
    qemuIncompatible: true,
  };
}
