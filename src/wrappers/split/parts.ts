// Finding the parts. They have no headers, so names and sizes are all that can show a set to be incomplete.
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Neighbours } from '../opener.js';
import { countersAt, countingsFrom, previous, type Counting } from './counting.js';
import { Family, type SplitPart } from './family.js';
import { isFirst, nameWith, readingsOf, type PartName } from './names.js';

const MAX_PARTS = 100_000;
/** A set that reaches this many parts is asked for the one past the limit, before all others are opened. */
const MANY_PARTS = 100;
/** How many names past the last part are tried for a gap, where a listing does not settle it. */
export const LOOK_AHEAD = 3;
/** A set that goes from 009 to 010 is asked for 00b to 00f, in case it is hexadecimal and has lost 00a. */
const HEX_LETTERS_AFTER_A = 5;

export interface PartSet {
  parts: SplitPart[];
  /** How the first part's name was read. Nothing if it has no counter. */
  naming?: PartName;
  /** What a server answered for the part after the last, if that was not a plain "there is none". */
  unclearEnd?: string;
  /** Set if it plainly lacks the names after that, and so seems to have the part. */
  deniedAlone?: boolean;
}

function gap(naming: PartName, counter: string, stray: SplitPart): Error {
  return damaged(
    `the part ${printable(nameWith(naming, counter))} is missing, though ${printable(stray.name)} is there`,
  );
}

/** A listed file that looks like a part, and that the counting did not reach. */
async function findStray(family: Family, used: string[], partSize: number): Promise<SplitPart | undefined> {
  const [last, reached] = [used.at(-1)!, new Set(used)];
  const numbered = /\d/.test(last);
  for (const counter of family.counters ?? []) {
    if (reached.has(counter) || !(numbered ? /^\d[\da-f]*$/ : /^[a-z]+$/).test(counter)) continue;
    const sure = counter.length === last.length && (numbered || counter.slice(0, -1) === last.slice(0, -1));
    // Anything else may as well be an extension or a year, so there the size has to fit too.
    if (!sure && (numbered ? counter.length < last.length : counter.length !== last.length)) continue;
    const found = await family.find([counter]).catch((error: unknown) => {
      if (sure) throw error;
    });
    if (found && (sure || found.file.size === partSize)) return found;
  }
  return undefined;
}

/** Decimal is the likeliest, where a set ends before its names have told. */
function expected(countings: Counting[], index: number): string | undefined {
  const counters = countersAt(countings, index);
  return counters.find((counter) => /^\d+$/.test(counter)) ?? counters[0];
}

async function follow(opener: Neighbours, naming: PartName, first: SplitPart): Promise<PartSet> {
  const family = new Family(opener, naming, first.file.size, await opener.list());
  const earlier =
    !naming.first && naming.counter.endsWith('1') && (await family.find([previous(naming.counter)!]));
  if (earlier) throw damaged(`this is not the first part: name ${printable(earlier.name)}`);

  const [parts, used] = [[first], [naming.counter]];
  let countings = countingsFrom(naming.counter);
  for (;;) {
    const index = parts.length;
    family.unclearAnswer = undefined;
    const next = await family.find(countersAt(countings, index));
    if (!next) break;
    const [lettered = ''] = countersAt(countings, index);
    if (lettered !== next.counter && lettered.endsWith('a')) {
      const stray = await family.find(countersAt(countings.slice(0, 1), index + 1, HEX_LETTERS_AFTER_A), {
        bothCases: false,
      });
      if (stray) throw gap(naming, lettered, stray);
    }
    countings = countings.filter((counting) => counting(index) === next.counter);
    used.push(next.counter);
    parts.push(next);
    if (
      index === MAX_PARTS ||
      (index === MANY_PARTS && (await family.find(countersAt(countings, MAX_PARTS))))
    ) {
      throw unsupported(`there are more than ${MAX_PARTS} parts`);
    }
  }
  const unclearEnd = family.unclearAnswer;
  family.unclearAnswer = undefined;
  const stray =
    (await family.find(countersAt(countings, parts.length + 1, LOOK_AHEAD))) ??
    (await findStray(family, used, first.file.size));
  const missing = expected(countings, parts.length);
  if (stray && missing) throw gap(naming, missing, stray);
  return { parts, naming, unclearEnd, deniedAlone: unclearEnd !== undefined && !family.unclearAnswer };
}

/** The reason that `odd` cannot belong with `first`. */
export function unequalSizes(odd: SplitPart, first: SplitPart): string {
  return [odd, first].map(({ name, file }) => `${printable(name)} has ${file.size} bytes`).join(' but ');
}

/** A part that was cut short would shift all that follows it. */
function checkSizes(parts: SplitPart[]): void {
  const first = parts[0]!;
  // `split -n` spreads a remainder as one byte each.
  const odd = parts.slice(1, -1).find(({ file }) => Math.abs(file.size - first.file.size) > 1);
  if (odd) throw damaged(`${unequalSizes(odd, first)}. If that is right, mount them with --in raw FILE...`);
}

/** All the parts, in order, of the set whose first is `file`. */
export async function openParts(opener: Neighbours, name: string, file: Disk): Promise<PartSet> {
  let lone: PartSet | undefined;
  for (const naming of readingsOf(name).filter(isFirst)) {
    const set = await follow(opener, naming, { name, file });
    checkSizes(set.parts);
    if (set.parts.length > 1) return set;
    lone ??= set;
  }
  return lone ?? { parts: [{ name, file }] };
}
