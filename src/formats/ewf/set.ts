// From the first segment to all of them. Each says whether another follows, so files that only
// share the stem are never taken for segments.
import type { Disk } from '../../disk/disk.js';
import { damaged, explain, hasCode, unsupported, VdmountError } from '../../base/error.js';
import { readPadded } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { siblingIfThere } from '../../wrappers/opener.js';
import type { Opener } from '../format.js';
import { hasMagic } from '../../disk/sample.js';
import { FILE_HEADER_2 } from './layout.js';
import { firstName, segmentName, spellings } from './names.js';
import { probeEwf, REFUSALS, SIGNATURES } from './probe.js';
import { SALVAGE_ADVICE, type Membership, type Segment, type Version } from './segment.js';
import { version1 } from './version1.js';
import { version2 } from './version2.js';

/** Segments looked at together, which hides a server's latency. */
export const MOST_AT_ONCE = 16;

type Member = Segment & Membership;
export type Note = (damage: string) => void;

export interface SegmentSet {
  version: Version;
  /** In order. When salvaging, a run of segments that are missing is the text that says so. */
  members: (Member | string)[];
}

function versionOf({ header }: Segment): Version | undefined {
  if (hasMagic(header, SIGNATURES[1])) return version1;
  return hasMagic(header, SIGNATURES[2]) ? version2 : undefined;
}

/** When salvaging, a file whose first bytes are lost is taken for segment `number` if the rest of it is a segment. */
async function segmentOf(
  { options }: Opener,
  file: Disk,
  fileName: string,
  number: number,
  note: Note,
): Promise<Segment> {
  const header = Buffer.alloc(FILE_HEADER_2.size);
  await readPadded(file, header, 0);
  const name = printable(fileName);
  const salvaging = options.onCorrupt === 'zero';
  const segment: Segment = { name, file, header, salvaging, note: (damage) => note(`${name}: ${damage}`) };
  const isNamedSo = number > 1 || segmentName(fileName, 1) === fileName;
  if (!salvaging || !isNamedSo || probeEwf({ head: header })) return segment;
  for (const version of [version1, version2]) {
    const standIn = await version.standInHeader(segment, number);
    if (!standIn) continue;
    segment.note(`its first bytes are damaged; by its name it is segment ${number}`);
    return { ...segment, header: standIn, headless: true };
  }
  return segment;
}

/** Returns the spellings of a name that are worth trying, best first. */
async function nameVariantsFor(opener: Opener): Promise<(name: string) => string[]> {
  const listing = await opener.list();
  if (!listing) return spellings;
  const stem = opener.name.slice(0, opener.name.lastIndexOf('.') + 1).toLowerCase();
  const byFolded = new Map<string, string[]>();
  for (const name of listing) {
    const folded = name.toLowerCase();
    if (folded.startsWith(stem)) byFolded.set(folded, [...(byFolded.get(folded) ?? []), name]);
  }
  // Two sets whose names differ only in case each keep to their own.
  if ((byFolded.get(opener.name.toLowerCase())?.length ?? 0) > 1) return (name) => [name];
  return (name) => byFolded.get(name.toLowerCase()) ?? [];
}

async function openLater(
  opener: Opener,
  first: Member,
  number: number,
  spell: (name: string) => string[],
  note: Note,
): Promise<Member> {
  const wanted = segmentName(opener.name, number);
  if (!wanted) {
    const why = number === 2 ? 'the first is not named like NAME.E01' : 'the names have run out';
    throw new VdmountError('ENOENT', `segment ${number} cannot be found, because ${why}`);
  }
  const found: Segment[] = [];
  for (const name of spell(wanted)) {
    const file = await siblingIfThere(opener, name);
    if (file) found.push(await segmentOf(opener, file, name, number, note));
    // Without a listing each spelling costs a request, and the server may ignore case anyway.
    if (file && spell === spellings) break;
  }
  if (!found[0]) throw new VdmountError('ENOENT', `segment ${number}, ${printable(wanted)}, is missing`);

  const version = versionOf(first)!;
  const [segment, twin] = found.filter((candidate) => versionOf(candidate) === version);
  if (!segment) {
    const reason = `${found[0].name} should be segment ${number}, but is no segment of this format`;
    // An acquisition that was cut off may leave an empty file, which is as good as none.
    throw first.salvaging ? new VdmountError('ENOENT', reason) : damaged(`${reason}. ${SALVAGE_ADVICE}`);
  }
  if (twin)
    throw damaged(`segment ${number} has a duplicate: there are both ${segment.name} and ${twin.name}`);
  const membership = await version.inspect(segment);
  for (const [what, value] of Object.entries(membership.identity)) {
    // If the first's volume section is damaged there is nothing to compare with.
    if (value === undefined || !(what in first.identity) || value === first.identity[what]) continue;
    throw damaged(
      `${segment.name} is from another set: its ${what} is ${value}, not ${first.identity[what] ?? 'unset'}`,
    );
  }
  const claimed = version.segmentNumber(segment.header);
  if (claimed === number) return { ...segment, ...membership };
  const advice = claimed < number ? 'a duplicate or misnamed' : 'misnamed';
  throw damaged(`${segment.name} should be segment ${number}, but is segment ${claimed}: it is ${advice}`);
}

async function openFirst(opener: Opener, note: Note): Promise<Member> {
  const first = await segmentOf(opener, opener.file, opener.name, 1, note);
  const refusal = REFUSALS.find(({ signature }) => hasMagic(first.header, signature));
  if (refusal) throw unsupported(refusal.why);
  const version = versionOf(first);
  if (!version) throw damaged('this is not an EWF file');
  const number = version.segmentNumber(first.header);
  if (number !== 1) {
    const name = firstName(opener.name, number);
    const advice = `name the first${name ? `, ${printable(name)}` : ''}`;
    throw new VdmountError('EINVAL', `this is segment ${number} of a set: ${advice}`);
  }
  return { ...first, ...(await version.inspect(first)) };
}

/** The number of the last segment that the folder may hold. Without a listing, a few more are tried after each found. */
function lastListed(opener: Opener, spell: (name: string) => string[]): number {
  let last = 0;
  if (spell === spellings) return last;
  for (let number = 2, name; (name = segmentName(opener.name, number)); number++) {
    if (spell(name).length > 0) last = number;
  }
  return last;
}

export async function openSet(opener: Opener, note: Note): Promise<SegmentSet> {
  const first = await openFirst(opener, note);
  const members: SegmentSet['members'] = [first];
  const set = { version: versionOf(first)!, members };
  if (first.ending === 'done') return set;
  const spell = await nameVariantsFor(opener);
  let [last, lastNumber, listed] = [first, 1, -1];
  /** Why the segment after `last` was not found. */
  let absence: string | undefined;
  for (let next = 2; ;) {
    const batch = Array.from({ length: Math.min(next - 1, MOST_AT_ONCE) }, (_, index) =>
      openLater(opener, first, next + index, spell, note),
    );
    for (const result of await Promise.allSettled(batch)) {
      const number = next++;
      if (result.status === 'fulfilled') {
        if (absence)
          members.push(
            number > lastNumber + 2 ? `${absence}, as are those up to segment ${number - 1}` : absence,
          );
        [last, lastNumber, absence] = [result.value, number, undefined];
        members.push(last);
        if (last.ending === 'done') return set;
        continue;
      }
      if (!hasCode(result.reason, 'ENOENT')) throw result.reason;
      absence ??= explain(result.reason).reason;
      if (first.salvaging) {
        if (listed < 0) listed = lastListed(opener, spell);
        if (number < Math.max(listed, lastNumber + MOST_AT_ONCE)) continue;
        if (last.ending) members.push(`${absence}, as are any after it`);
      } else if (last.ending) throw new VdmountError('ENOENT', `${absence}. ${SALVAGE_ADVICE}`);
      if (!last.ending) last.note('its end is damaged or cut off, and no segment follows it');
      return set;
    }
  }
}
