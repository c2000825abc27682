// A file cut into parts that differ only in a counter in their names.
import { concat, readOnly } from '../../disk/compose.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { joinedName, openParts } from './parts.js';

export async function unwrap(opener: WrapperOpener): Promise<InnerFile> {
  const parts = await openParts(opener, opener.name, opener.file);
  return {
    file: readOnly(concat(parts.map(({ file }) => file))),
    name: joinedName(opener.name),
    facts: parts.length > 1 ? [['Parts', `${parts.length}, ${opener.name} to ${parts.at(-1)!.name}`]] : [],
  };
}
