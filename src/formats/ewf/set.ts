// From the first segment to all of them. Each says whether another follows, so files that only
// share the stem are never taken for segments.
import type { Disk } from '../../disk/disk.js';
import { damaged, hasCode, unsupported, VdmountError } from '../../disk/error.js';
import { readPadded } from '../../disk/io.js';
import { printable } from '../../disk/text.js';
import { hasMagic, type Opener } from '../format.js';
import { FILE_HEADER_2 } from './layout.js';
import { firstName, segmentName, spellings } from './names.js';
import { REFUSALS, SIGNATURES } from './probe.js';
import type { Membership, Segment, Version } from './segment.js';
import { version1 } from './version1.js';
import { version2 } from './version2.js';

/** Segments looked at together, which hides a server's latency. */
export const MOST_AT_ONCE = 16;

type Member = Segment & Membership;
type Note = (damage: string) => void;

function versionOf({ header }: Segment): Version | undefined {
  if (hasMagic(header, SIGNATURES[1])) return version1;
  return hasMagic(header, SIGNATURES[2]) ? version2 : undefined;
}

async function segmentOf(file: Disk, fileName: string, note: Note): Promise<Segment> {
  const header = Buffer.alloc(FILE_HEADER_2.size);
  await readPadded(file, header, 0);
  const name = printable(fileName);
  return { name, file, header, note: (damage) => note(`${name}: ${damage}`) };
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
    const file = await opener.sibling(name).catch((error: unknown) => {
      if (!hasCode(error, 'ENOENT')) throw error;
    });
    if (file) found.push(await segmentOf(file, name, note));
    // Without a listing each spelling costs a request, and the server may ignore case anyway.
    if (file && spell === spellings) break;
  }
  if (!found[0]) throw new VdmountError('ENOENT', `segment ${number}, ${printable(wanted)}, is missing`);

  const version = versionOf(first)!;
  const [segment, twin] = found.filter((candidate) => versionOf(candidate) === version);
  if (!segment)
    throw damaged(`${found[0].name} should be segment ${number}, but is no segment of this format`);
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
  const first = await segmentOf(opener.file, opener.name, note);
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

export async function openSet(
  opener: Opener,
  note: Note,
): Promise<{ version: Version; segments: Segment[] }> {
  const first = await openFirst(opener, note);
  const segments = [first];
  const set = { version: versionOf(first)!, segments };
  if (first.ending === 'done') return set;
  const spell = await nameVariantsFor(opener);
  for (;;) {
    const known = segments.length;
    const batch = Array.from({ length: Math.min(known, MOST_AT_ONCE) }, (_, index) =>
      openLater(opener, first, known + index + 1, spell, note),
    );
    for (const result of await Promise.allSettled(batch)) {
      if (result.status === 'fulfilled') {
        segments.push(result.value);
        if (result.value.ending === 'done') return set;
        continue;
      }
      const last = segments.at(-1)!;
      if (last.ending || !hasCode(result.reason, 'ENOENT')) throw result.reason;
      last.note('its end is damaged or cut off, and no segment follows it');
      return set;
    }
  }
}
