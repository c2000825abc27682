// A set of files is opened by its first. A shell turns `case.E??` into all of them, so the rest are dropped here.
import { existsSync } from 'node:fs';

/** The formats whose first file leads to the others by their names. */
const SET_FORMATS = ['ewf', 'split'];
const VMDK_EXTENT = /-([sf]\d{3,}|flat|delta|sesparse)(?=\.vmdk$)/i;

/** Whether `next` has the counter after that of `name`. A gap in numbers is for the format to report. */
function counterFollows(name: string, next: string): boolean {
  let shared = 0;
  while (shared < name.length && name[shared] === next[shared]) shared++;
  const [before, after] = [name.slice(shared).toLowerCase(), next.slice(shared).toLowerCase()];
  if (/^\d+$/.test(before) && /^\d+$/.test(after)) return Number(after) > Number(before);
  // E99 is followed by EAA, and 999 by A00.
  if (/^9{2,}$/.test(before)) return /^a(a+|0+)$/.test(after);
  return (
    /^[a-y]z*$/.test(before) && /^[b-z]a*$/.test(after) && after.charCodeAt(0) === before.charCodeAt(0) + 1
  );
}

/** Files named disk.001 and disk.002 may just as well be two images. */
async function startsSet(path: string): Promise<boolean> {
  const [{ probeAt }, { withSession }, { parseName }] = await Promise.all([
    import('../stack/open/probe.js'),
    import('../stack/session.js'),
    import('../sources/json-name.js'),
  ]);
  return withSession({}, (session) => probeAt(session, parseName(path).location)).then(
    (format) => SET_FORMATS.includes(format),
    () => false,
  );
}

/** If a set starts at `names[0]`: how many names it has, and the one that opens it. */
async function leadingSet(names: string[]): Promise<{ count: number; main: string } | undefined> {
  const first = names[0]!;
  const countWhile = (belongs: (name: string, index: number) => boolean): number =>
    [...names, ''].findIndex((name, index) => index > 0 && !(belongs(name, index) && existsSync(name)));
  if (/\.vmdk$/i.test(first)) {
    const main = first.replace(VMDK_EXTENT, '');
    const count = countWhile(
      (name, index) => name.replace(VMDK_EXTENT, '') === main && !names.slice(0, index).includes(name),
    );
    return names.slice(0, count).includes(main) ? { count, main } : undefined;
  }
  const count = countWhile((name, index) => counterFollows(names[index - 1]!, name));
  return count > 1 && (await startsSet(first)) ? { count, main: first } : undefined;
}

/** With the format `raw`, each file stands for its own bytes alone. */
export function asksForRaw(args: string[]): boolean {
  return /\0(-[fF]|--(in|format|second-format|backing-format))[\0=]?(raw|dd)\0/i.test(
    `\0${args.join('\0')}\0`,
  );
}

/** The arguments, with each set that is named whole reduced to the file that opens it. */
export async function foldSets(args: string[]): Promise<string[]> {
  const folded: string[] = [];
  for (let index = 0; index < args.length;) {
    const { count, main } = (await leadingSet(args.slice(index))) ?? { count: 1, main: args[index]! };
    folded.push(main);
    index += count;
  }
  return folded;
}
