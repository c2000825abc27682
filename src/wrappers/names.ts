// Finding a file by a name that another machine recorded. A name is matched by its bytes first, then as text.
import { posix } from 'node:path';
import { decode, encode, encodingsOf, type RecordedName } from '../base/encodings.js';
import type { FileOpener, NameContext } from './opener.js';

/** How many of a folder's names the detector is asked about. */
const MOST_GUESSED = 256;

/** Letters of Japanese and Chinese code pages, such as ソ and 表, end in the byte of a backslash. */
export const DOUBTFUL_BACKSLASH = /(?<=\P{ASCII})\\/gu;
/** How a zip lists that byte, where it separates no folders. */
export const HALF_LETTER = '＼';

export const isPlain = (name: string): boolean => /^\p{ASCII}*$/u.test(name);

export const folded = (name: string): string => name.normalize().toLowerCase();

/** What the files around an image may call the one that it names, the likeliest first. */
export function readingsOf({ text, bytes, encoding: stated }: RecordedName, context: NameContext): string[] {
  if (!bytes || isPlain(text)) return [text];
  const guesses = encodingsOf(bytes, { short: true });
  const asListed = guesses[0] === 'utf-8' ? 'utf-8' : context.listedIn;
  const encodings = [asListed, stated, context.encoding, ...guesses].filter((one) => one !== undefined);
  const readings = encodings.map((encoding) => decode(bytes, encoding));
  if (asListed && asListed !== 'utf-8')
    readings.unshift(readings[0]!.replace(DOUBTFUL_BACKSLASH, HALF_LETTER));
  return [...new Set([...readings, text])].filter(
    (reading) => reading === text || !reading.includes('\ufffd'),
  );
}

/** Those of the `listed` names that the detector can read as `wanted`, in whatever letter case. */
export function misreadAs(wanted: string, listed: string[], { encoding, listedIn }: NameContext): string[] {
  if (!listedIn || encoding || isPlain(wanted)) return [];
  const readsAsWanted = (text: string): boolean =>
    readingsOf({ text, bytes: encode(text.replaceAll(HALF_LETTER, '\\'), listedIn) }, {}).some(
      (one) => folded(one) === folded(wanted),
    );
  return listed
    .filter((name) => !isPlain(name) && folded(posix.extname(name)) === folded(posix.extname(wanted)))
    .slice(0, MOST_GUESSED)
    .filter(readsAsWanted);
}

/** The files that Windows or macOS would take a relative path for. */
export type Spellings = (path: string) => Promise<string[]>;

/** Each folder is listed once. */
export function spellingsIn(around: NameContext & Pick<FileOpener, 'list'>): Spellings {
  const listings = new Map<string, Promise<Map<string, string[]>>>();
  async function list(folder: string): Promise<Map<string, string[]>> {
    const names = new Map<string, string[]>();
    for (const name of (await around.list(folder)) ?? [])
      names.set(folded(name), [...(names.get(folded(name)) ?? []), name]);
    return names;
  }
  async function matchesIn(folder: string, wanted: string): Promise<string[]> {
    if (!listings.has(folder)) listings.set(folder, list(folder));
    const names = await listings.get(folder)!;
    const matches = names.get(folded(wanted)) ?? misreadAs(wanted, [...names.values()].flat(), around);
    return matches.map((name) => posix.join(folder, name));
  }
  async function foldersFor(folder: string): Promise<string[]> {
    if (['', '.', '..'].includes(posix.basename(folder))) return [folder];
    const matches = await spellings(folder);
    return matches.includes(folder) ? [folder] : matches;
  }
  async function spellings(path: string): Promise<string[]> {
    const folders = await foldersFor(posix.dirname(path));
    return (await Promise.all(folders.map((folder) => matchesIn(folder, posix.basename(path))))).flat();
  }
  return (path) => spellings(posix.normalize(path));
}

/** For the message that a file of this name is missing. */
export function encodingAdvice(name: string, { encoding }: NameContext): string {
  if (isPlain(name)) return '';
  return encoding
    ? `; the encoding ${encoding} may be the wrong one, and files in a folder must have names in UTF-8`
    : '; if its name is in another encoding, say which with --encoding, such as cp932 (Japanese) or cp866 (Russian)';
}
