// The neighbours as a witness: whether a file is the first part of a set, a later one, or stands alone.
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { printable } from '../../base/text.js';
import { isNamedAs } from '../../wrappers/compressed/probe.js';
import type { Sample } from '../../disk/sample.js';
import { sampleOf } from '../../disk/sample.js';
import { countersAt, countingsFrom, previous } from '../../wrappers/split/counting.js';
import { counterIn, isFirst, nameWith, type PartName } from '../../wrappers/split/names.js';
import { LOOK_AHEAD } from '../../wrappers/split/parts.js';
import { wrapperNamed } from '../../formats/table.js';
import { noteDoubt, type Candidate, type Objection } from '../../wrappers/candidate.js';
import { signedAs } from './content.js';
import { layoutOf } from '../../volumes/disk-layout.js';
import { isWebPage } from '../../wrappers/text-files.js';

/** What one file shows of itself. */
interface Look extends Sample {
  signed?: string;
  /** `whole`: it starts as an image or a disk does, and nothing says that it goes on. `cut`: something does. */
  shape?: 'whole' | 'cut';
}

/** A last part may be this much larger than the first, since `split -n` leaves it the remainder. */
const REMAINDER = 1024;

async function lookAt(file: Disk, name: string): Promise<Look> {
  const sample = await sampleOf(file, name);
  const signed = signedAs(sample);
  if (signed) return { ...sample, signed, shape: 'whole' };
  const layout = await layoutOf(file);
  return { ...sample, shape: layout && ((layout.size ?? 0) > file.size ? 'cut' : 'whole') };
}

/** The first of the files with these counters that is there. */
async function lookFor(
  candidate: Candidate,
  naming: PartName,
  counters: string[],
): Promise<Look | undefined> {
  for (const name of new Set(
    counters.flatMap((one) => [nameWith(naming, one), nameWith(naming, one, !naming.upper)]),
  )) {
    const look = await candidate.glance(name, (file) => lookAt(file, name));
    if (look && !isWebPage(look)) return look;
  }
  return undefined;
}

/** The counter of the second part, and of later ones that would show a gap. `listed` if those are known to be there. */
async function nextCounters(
  candidate: Candidate,
  naming: PartName,
): Promise<{ counters: string[]; listed: boolean }> {
  const { counter: first, likelihood } = naming;
  // Every .bin and .dmg is asked about, and on a server each name costs a request.
  const ahead = likelihood === 'possible' ? 1 : naming.first ? 2 : 1 + LOOK_AHEAD;
  const near = countersAt(countingsFrom(first), 1, ahead);
  const present = (await candidate.list())?.flatMap((name) => counterIn(name, naming) ?? []);
  if (!present) return { counters: near, listed: false };
  const isFar = (counter: string): boolean =>
    likelihood !== 'possible' && /^\d+$/.test(counter) && counter.length === first.length && counter > first;
  return {
    counters: present.filter((counter) => near.includes(counter) || isFar(counter)).sort(),
    listed: true,
  };
}

/** Whether two files are each an image of their own, or copies of one. */
function standApart(first: Look, other: Look): boolean {
  if (first.shape === 'whole' && other.shape === 'whole') return true;
  return (
    first.size === other.size &&
    first.head.equals(other.head) &&
    first.shape !== undefined &&
    !isZero(first.head)
  );
}

/** Whether the file is joined with its neighbours. A doubt, either way, is told. */
async function joins(candidate: Candidate, naming: PartName, signed?: string): Promise<boolean> {
  const { likelihood, counter } = naming;
  if (signed && likelihood === 'possible' && !wrapperNamed(signed)) return false;
  const { counters, listed } = await nextCounters(candidate, naming);
  const next = await lookFor(candidate, naming, counters);
  if (!next) {
    const unreadable = listed ? counters[0] : undefined;
    // Alone, `disk.001` is a set of one. Opening it tells whether that is all of it, or why a part cannot be read.
    if (likelihood === 'certain') return unreadable !== undefined || (!signed && !naming.suffix);
    if (unreadable && likelihood === 'likely') {
      noteDoubt(
        candidate,
        `it is read alone, since ${printable(nameWith(naming, unreadable))} cannot be read as its next part`,
      );
    }
    return false;
  }
  // The segments of EWF and DMG, and numbered snapshots, each bear the signature.
  if (signed && signed === next.signed && !wrapperNamed(signed)) return false;
  // Parts that were compressed one by one, like disk.001.gz, are joined once they are decompressed.
  if (signed && signed === next.signed && isNamedAs(signed, candidate.name)) return false;
  const first = await lookAt(candidate.file, candidate.name);
  const apart = standApart(first, next);
  // Only a part is named `disk.001`, but `disk.001.img` is as often the first of a box of floppies.
  if (apart && (likelihood !== 'certain' || (naming.suffix && !naming.first))) return false;

  const other = printable(next.name);
  const fits = next.size <= first.size + REMAINDER;
  if (likelihood === 'possible' || (likelihood === 'likely' && !fits && first.shape !== 'cut')) {
    const advice = 'to join them, give the format as split, with --in or -f';
    if (fits || likelihood === 'likely')
      noteDoubt(candidate, `it is read alone, though ${other} may be its next part; ${advice}`);
    return false;
  }
  const unproven = likelihood === 'likely' && /^\d\d?$/.test(counter) && first.shape !== 'cut' && !signed;
  if (!signed && (apart || unproven)) {
    const advice = 'to see this one alone, give the format as raw, with --in or -f';
    noteDoubt(candidate, `it is joined with ${other}, which may be a disk of its own; ${advice}`);
  }
  return true;
}

/** `signed` is the format or wrapper that the file starts like, if any. */
export async function startsSet(
  candidate: Candidate,
  readings: PartName[],
  signed?: string,
): Promise<boolean> {
  for (const naming of readings.filter(isFirst)) {
    if (await joins(candidate, naming, signed)) return true;
  }
  return false;
}

/**
 * The first part of the set, if the file is a later one of a set that is named in this way. `neighbour` is
 * set if nothing but that file suggests a set.
 */
async function firstPartOf(
  candidate: Candidate,
  naming: PartName,
): Promise<{ name: string; exists: boolean; neighbour?: string } | undefined> {
  const { counter, likelihood } = naming;
  const width = counter.length;
  const numbered = /\d/.test(counter);
  const firsts = naming.first
    ? ['1']
    : numbered
      ? ['0', '1'].map((end) => end.padStart(width, '0'))
      : ['a'.repeat(width)];
  const earlier = firsts.filter(
    (first) => nameWith(naming, first) !== candidate.name && (first < counter || naming.first),
  );
  if (earlier.length === 0) return undefined;
  const before = previous(counter);
  const lookBefore = (): Promise<Look | undefined> => lookFor(candidate, naming, before ? [before] : []);
  // Any extension is a counter of letters, so it takes the very part before it to make it one.
  if (!numbered && !/^a+.$/.test(counter) && !(await lookBefore())) return undefined;

  // Counters widen, as in 999, 1000 and yz, zaaa.
  const narrower = numbered ? ['000', '001', '00'] : ['aa'];
  const first = await lookFor(candidate, naming, [...earlier, ...(width > 3 ? narrower : [])]);
  const padded = likelihood === 'certain' && /^0\d{2,}$/.test(counter) && !isFirst(naming);
  const other = first ?? (isFirst(naming) ? undefined : await lookBefore());
  if (!other && (!padded || (naming.suffix && !naming.first))) return undefined;
  const self = await lookAt(candidate.file, candidate.name);
  if (first ? standApart(first, self) : self.shape === 'whole') return undefined;
  if (other && !padded && self.size > other.size + REMAINDER) return undefined;
  // Years, addresses and devices count up too: disk.2024, vm.101, xvdb.
  const second = numbered ? '2'.padStart(width, '0') : 'b'.padStart(width, 'a');
  const isCounter =
    first || naming.first || /^[0a]/.test(counter) || (await lookFor(candidate, naming, [second]));
  return {
    name: printable(first?.name ?? nameWith(naming, earlier.at(-1)!)),
    exists: first !== undefined,
    neighbour: isCounter ? undefined : printable(other!.name),
  };
}

export async function objectionToLaterPart(
  candidate: Candidate,
  readings: PartName[],
): Promise<Objection | undefined> {
  let objection: Objection | undefined;
  for (const naming of readings.filter(({ likelihood }) => likelihood !== 'possible')) {
    const first = await firstPartOf(candidate, naming);
    if (first?.exists) return { reason: `this is not the first part: name ${first.name}` };
    if (first?.neighbour) {
      const reason = `it is read alone, though it and ${first.neighbour} may be later parts of a set`;
      objection ??= { reason, doubtOnly: true };
    } else if (first) {
      objection = { reason: `this is a later part of a set whose first part, ${first.name}, is missing` };
    }
  }
  return objection;
}
