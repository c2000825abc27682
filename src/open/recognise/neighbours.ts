// The neighbours as a witness: whether a file is the first part of a set, or stands alone.
import { explain, failureOf, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { isNamedAs } from '../../wrappers/compressed/probe.js';
import { countersAt, countingsFrom } from '../../wrappers/split/counting.js';
import { counterIn, isFirst, nameWith, type PartName } from '../../wrappers/split/names.js';
import { LOOK_AHEAD } from '../../wrappers/split/parts.js';
import { wrapperNamed } from '../../formats/table.js';
import { noteDoubt, type Candidate } from '../../wrappers/candidate.js';
import { noteIncomplete } from '../../wrappers/opener.js';
import { isFilled, lookAt, lookFor, partsAfter, provesSet, REMAINDER, standApart } from './looks.js';

const SEE_ALONE = 'to see this one alone, give the format as raw, with --in or -f';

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
      const isWhole = signed || isFilled(await lookAt(candidate.file, candidate.name));
      (isWhole ? noteDoubt : noteIncomplete)(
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
  if (
    likelihood === 'possible' &&
    first.shape === 'cut' &&
    provesSet(first, await partsAfter(candidate, naming))
  )
    return true;
  if (likelihood === 'possible' || (likelihood === 'likely' && !fits && first.shape !== 'cut')) {
    const advice = 'to join them, give the format as split, with --in or -f; as raw, it is a disk of its own';
    const isWhole = signed || isFilled(first) || next.layout?.isTable;
    if (fits || likelihood === 'likely')
      (isWhole ? noteDoubt : noteIncomplete)(
        candidate,
        `it is read alone, though ${other} may be its next part; ${advice}`,
      );
    return false;
  }
  const unproven = likelihood === 'likely' && /^\d\d?$/.test(counter) && first.shape !== 'cut' && !signed;
  if (!signed && (apart || unproven)) {
    // People count their disks from 1, and those seldom end in a smaller one.
    const looksSplit =
      !apart &&
      !isFilled(first) &&
      (Number(counter) === 0 || ((await partsAfter(candidate, naming)).at(-1) ?? next).size < first.size);
    const doubt = `it is joined with ${other}, which may be a disk of its own; ${SEE_ALONE}; as split, they are one disk`;
    (looksSplit ? noteDoubt : noteIncomplete)(candidate, doubt);
  }
  return true;
}

/** The file is about to be read alone, though a server has failed or denied a name that may be its next part's. */
async function judgeUnclear(
  candidate: Candidate,
  { likelihood, first: plainFirst }: PartName,
  error: unknown,
  { signed, salvage }: FirstPartFacts,
): Promise<void> {
  const [unanswered, { message }] = [failureOf(error) === 'unanswered', explain(error)];
  const first = await lookAt(candidate.file, candidate.name);
  // A bucket that may not be listed denies every name that it lacks, and any file may be called disk01.img.
  const mayBeThere = unanswered || (likelihood !== 'possible' && !plainFirst);
  if (first.shape === 'cut' && mayBeThere && !salvage) {
    const reason = `its disk is longer than this file, and its next part cannot be had: ${message}; ${SEE_ALONE}`;
    throw new VdmountError('EIO', reason, { cause: error });
  }
  if (!unanswered) return;
  (signed || isFilled(first) ? noteDoubt : noteIncomplete)(candidate, `it may be part of a set; ${message}`);
}

interface FirstPartFacts {
  /** The format or wrapper that the file starts like, if any. */
  signed?: string;
  /** Whether the user asked for what is left of a damaged image. */
  salvage?: boolean;
}

export async function startsSet(
  candidate: Candidate,
  readings: PartName[],
  findings: FirstPartFacts,
): Promise<boolean> {
  const unclear: [PartName, unknown][] = [];
  for (const naming of readings.filter(isFirst)) {
    const glance: Candidate['glance'] = (path, look) =>
      candidate.glance(path, look, (error) => unclear.push([naming, error]));
    if (await joins({ ...candidate, glance }, naming, findings.signed)) return true;
  }
  const worst = unclear.find(([, error]) => failureOf(error) === 'unanswered') ?? unclear[0];
  if (worst) await judgeUnclear(candidate, ...worst, findings);
  return false;
}
