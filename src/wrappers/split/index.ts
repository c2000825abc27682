// A file cut into parts that differ only in a counter in their names.
import { concat, readOnly } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { noteDoubt } from '../candidate.js';
import { noteIncomplete } from '../opener.js';
import { layoutOf } from '../../volumes/disk-layout.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import type { SplitPart } from './family.js';
import { joinedName } from './names.js';
import { openParts, unequalSizes, type PartSet } from './parts.js';

/** A last part that is larger than the first shows that the first was cut short. */
function checkLastSize(parts: SplitPart[]): void {
  const [first, last] = [parts[0]!, parts.at(-1)!];
  // `split -n` may leave a remainder to the last part.
  if (last.file.size < first.file.size + parts.length) return;
  throw damaged(`${unequalSizes(last, first)}. If that is right, give the format as split, with --in or -f`);
}

/** Where a server leaves open whether more parts follow, the last part's size or the disk's own table has to tell. */
async function checkEnd(opener: WrapperOpener, set: PartSet, joined: Disk): Promise<void> {
  const { parts, unclearEnd, deniedAlone } = set;
  const unproven =
    opener.hasQuery && parts.length === 1 ? "its URL's query may admit no other file" : undefined;
  const doubt = unclearEnd ?? unproven;
  // The parts that `split -n` makes differ by a byte.
  if (!doubt || parts.at(-1)!.file.size < parts[0]!.file.size - 1) return;
  const stated = (await layoutOf(joined))?.size ?? 0;
  if (stated === joined.size) return;
  const isCut = stated > joined.size;
  if (isCut && unclearEnd && !opener.given && opener.options.onCorrupt !== 'zero') {
    const has = `the parts before it have ${joined.size} of the disk's ${stated} bytes`;
    throw damaged(`${doubt}, and ${has}; --on-corrupt zero shows those, and --salvage copies them`);
  }
  const count = `${parts.length} part${parts.length > 1 ? 's' : ''}`;
  (isCut || deniedAlone || unproven ? noteIncomplete : noteDoubt)(
    opener,
    `${doubt}, so the set is taken to end after ${count}; check that ${joined.size} bytes is its size`,
  );
}

export async function unwrap(opener: WrapperOpener): Promise<InnerFile> {
  const set = await openParts(opener, opener.name, opener.file);
  const { parts, naming } = set;
  if (!opener.given) checkLastSize(parts);
  const file = readOnly(concat(parts.map((part) => part.file)));
  await checkEnd(opener, set, file);
  return {
    file,
    name: naming ? joinedName(naming) : opener.name,
    facts: parts.length > 1 ? [['Parts', `${parts.length}, ${opener.name} to ${parts.at(-1)!.name}`]] : [],
  };
}
