// Whether a file is a later part of a set, which is no disk by itself.
import { printable } from '../../base/text.js';
import type { Candidate, Objection } from '../../wrappers/candidate.js';
import { previous } from '../../wrappers/split/counting.js';
import { isFirst, nameWith, type PartName } from '../../wrappers/split/names.js';
import { lookAt, lookFor, partsAfter, provesSet, REMAINDER, standApart, type Look } from './looks.js';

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
      objection ??= {
        reason: `${reason}; if it is a disk, give the format as raw, with --in or -f`,
        shown: 'incomplete',
      };
    } else if (first) {
      objection = { reason: `this is a later part of a set whose first part, ${first.name}, is missing` };
    }
  }
  return objection;
}

/** For a name such as `disk.2` or `disk02.img`, which says too little by itself. `firsts` are its possible first parts. */
export async function objectionToProvedPart(
  candidate: Candidate,
  firsts: PartName[],
): Promise<Objection | undefined> {
  if ((await lookAt(candidate.file, candidate.name)).layout?.isTable) return undefined;
  for (const naming of firsts) {
    const first = await lookFor(candidate, naming, [naming.counter]);
    if (first?.shape !== 'cut') continue;
    const later = await partsAfter(candidate, naming);
    if (provesSet(first, later) && later.some(({ name }) => name === candidate.name))
      return { reason: `this is not the first part: name ${printable(first.name)}` };
  }
  return undefined;
}
