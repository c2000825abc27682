// A file cut into parts that differ only in a counter in their names.
import { concat, readOnly } from '../../disk/compose.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { noteDoubt } from '../candidate.js';
import { layoutOf } from '../../volumes/disk-layout.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import type { Part } from './family.js';
import { joinedName } from './names.js';
import { openParts, unequalSizes, type PartSet } from './parts.js';

/** A last part that is larger than the first shows that the first was cut short. */
function checkLastSize(parts: Part[]): void {
  const [first, last] = [parts[0]!, parts.at(-1)!];
  // `split -n` may leave a remainder to the last part.
  if (last.file.size < first.file.size + parts.length) return;
  throw damaged(`${unequalSizes(last, first)}. If that is right, give the format as split, with --in or -f`);
}

/** Why more parts might follow, unless the last is a short one or the disk has the size that it states. */
async function doubtAboutEnd(opener: WrapperOpener, set: PartSet, joined: Disk): Promise<string | undefined> {
  const { parts, unclearEnd } = set;
  const unproven =
    opener.hasQuery && parts.length === 1 ? "its URL's query may admit no other file" : undefined;
  const doubt = unclearEnd ?? unproven;
  // The parts that `split -n` makes differ by a byte.
  if (!doubt || parts.at(-1)!.file.size < parts[0]!.file.size - 1) return undefined;
  return (await layoutOf(joined))?.size === joined.size ? undefined : doubt;
}

export async function unwrap(opener: WrapperOpener): Promise<InnerFile> {
  const set = await openParts(opener, opener.name, opener.file);
  const { parts, naming } = set;
  if (!opener.given) checkLastSize(parts);
  const file = readOnly(concat(parts.map((part) => part.file)));
  const doubt = await doubtAboutEnd(opener, set, file);
  if (doubt) {
    const count = `${parts.length} part${parts.length > 1 ? 's' : ''}`;
    noteDoubt(
      opener,
      `${doubt}, so the set is taken to end after ${count}; check that ${file.size} bytes is its size`,
    );
  }
  return {
    file,
    name: naming ? joinedName(naming) : opener.name,
    facts: parts.length > 1 ? [['Parts', `${parts.length}, ${opener.name} to ${parts.at(-1)!.name}`]] : [],
  };
}
