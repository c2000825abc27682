// Finding the parts. They have no headers, so names and sizes are all that can show a set to be incomplete.
import type { Disk } from '../../disk/disk.js';
import { damaged, hasCode, unsupported } from '../../disk/error.js';
import { printable } from '../../disk/text.js';
import type { Neighbours } from '../format.js';

const MAX_PARTS = 100_000;
/** A set that reaches this many parts is asked for the one past the limit, before all others are opened. */
const MANY_PARTS = 100;
/** How many names past the last part are tried for a gap, where a listing does not settle it. */
const LOOK_AHEAD = 3;
const FIRST_COUNTER = /(0+[01]|a{2,})$/i;
const DIGITS = { low: '0', wraps: /9+$/, widens: /^9+0+$/ };
const LETTERS = { low: 'a', wraps: /z+$/, widens: /^z+a+$/ };

export interface Part {
  name: string;
  file: Disk;
}

/** What may follow a counter, likeliest first. Counters are in lower case. */
function successors(counter: string): string[] {
  const { low, wraps, widens } = /\d/.test(counter) ? DIGITS : LETTERS;
  const kept = counter.replace(wraps, '');
  // After 999, FTK Imager goes on with 1000 and AFFLIB with A00.
  if (!kept) return low === '0' ? [`1${low.repeat(counter.length)}`, 'a'.padEnd(counter.length, low)] : [];
  const raised = kept.slice(0, -1) + String.fromCharCode(kept.charCodeAt(kept.length - 1) + 1);
  const next = raised.padEnd(counter.length, low);
  // GNU split widens its counter before it runs out: 89 to 9000, yz to zaaa.
  return widens.test(next) ? [next, next + low + low] : [next];
}

/** The files whose names are one stem and a counter, in either case. */
class Family {
  readonly #listed?: Map<string, string[]>;

  constructor(
    private readonly opener: Neighbours,
    private readonly stem: string,
    private readonly upper: boolean,
    names?: string[],
  ) {
    if (!names) return;
    this.#listed = new Map();
    for (const name of names.filter((other) => other.startsWith(stem)).sort()) {
      const counter = name.slice(stem.length).toLowerCase();
      this.#listed.set(counter, [...(this.#listed.get(counter) ?? []), name]);
    }
  }

  get counters(): string[] {
    return [...(this.#listed?.keys() ?? [])];
  }

  nameOf(counter: string, upper = this.upper): string {
    return this.stem + (upper ? counter.toUpperCase() : counter);
  }

  /** The counter `steps` after `first`, by the listing or else the likeliest. Nothing if they end before. */
  after(first: string, steps: number): string | undefined {
    const mayExist = (next: string): boolean => this.#listed?.has(next) ?? true;
    let counter: string | undefined = first;
    for (; counter && steps > 0; steps--) counter = successors(counter).find(mayExist);
    return counter;
  }

  /** The first of these that exists. */
  async find(counters: string[]): Promise<(Part & { counter: string }) | undefined> {
    for (const counter of counters) {
      const listed = this.#listed && (this.#listed.get(counter) ?? []);
      if (listed && listed.length > 1)
        throw damaged(`${printable(listed.join(' and '))} claim to be the same part`);
      for (const name of listed ?? new Set([this.nameOf(counter), this.nameOf(counter, !this.upper)])) {
        try {
          return { name, counter, file: await this.opener.sibling(name) };
        } catch (error) {
          if (listed || !hasCode(error, 'ENOENT')) throw error;
        }
      }
    }
    return undefined;
  }
}

/** A part that lies beyond a gap after the counter `last`. */
async function findStray(family: Family, last: string, partSize: number): Promise<Part | undefined> {
  let ahead = successors(last);
  for (let step = 0; step < LOOK_AHEAD; step++) {
    ahead = ahead.flatMap(successors);
    const found = await family.find(ahead);
    if (found) return found;
  }
  const numbered = /^\d+$/.test(last);
  const shape = new RegExp(`^${numbered ? '\\d' : '[a-z]'}{${last.length}}$`);
  for (const counter of family.counters.filter((other) => shape.test(other) && other > last)) {
    // Letters may as well be an extension, such as .gz, so there the size has to fit too.
    const found = await family.find([counter]).catch((error: unknown) => {
      if (numbered) throw error;
    });
    if (found && (numbered || found.file.size === partSize)) return found;
  }
  return undefined;
}

/** A part that was cut short would shift all that follows it. */
function checkSizes(parts: Part[]): void {
  const first = parts[0]!;
  // `split -n` spreads a remainder as one byte each.
  const odd = parts.slice(1, -1).find(({ file }) => Math.abs(file.size - first.file.size) > 1);
  if (!odd) return;
  const sizes = [odd, first].map(({ name, file }) => `${printable(name)} has ${file.size} bytes`);
  throw damaged(`${sizes.join(' but ')}. If that is right, name every part: --in raw FILE...`);
}

/** The second part, if `name` could be the first of a set. */
export async function secondPart(opener: Neighbours, name: string): Promise<Part | undefined> {
  const typed = FIRST_COUNTER.exec(name)?.[0];
  if (!typed) return undefined;
  const first = typed.toLowerCase();
  return new Family(opener, name.slice(0, -typed.length), typed !== first, await opener.list()).find(
    successors(first),
  );
}

/** The name of what the parts make. */
export function joinedName(name: string): string {
  return name.replace(FIRST_COUNTER, '').replace(/[._-]$/, '');
}

/** All the parts, in order, of the set whose first is `file`. */
export async function openParts(opener: Neighbours, name: string, file: Disk): Promise<Part[]> {
  const parts = [{ name, file }];
  const typed = FIRST_COUNTER.exec(name)?.[0];
  if (!typed) return parts;
  let last = typed.toLowerCase();
  const family = new Family(opener, name.slice(0, -typed.length), typed !== last, await opener.list());

  const earlier = last.endsWith('1') && (await family.find(['0'.repeat(last.length)]));
  if (earlier) throw damaged(`this is not the first part: name ${printable(earlier.name)}`);
  for (let next; (next = await family.find(successors(last))); last = next.counter) {
    const excess = parts.push(next) === MANY_PARTS && family.after(next.counter, MAX_PARTS - MANY_PARTS + 1);
    if (parts.length > MAX_PARTS || (excess && (await family.find([excess])))) {
      throw unsupported(`there are more than ${MAX_PARTS} parts`);
    }
  }
  const stray = await findStray(family, last, file.size);
  if (stray) {
    const missing = family.nameOf(successors(last)[0]!);
    throw damaged(`the part ${printable(missing)} is missing, though ${printable(stray.name)} is there`);
  }
  checkSizes(parts);
  return parts;
}
