// From a sheet to the files that it names, and back. The names were mostly written on Windows, years ago.
import { posix, win32 } from 'node:path';
import type { Disk } from '../../disk/disk.js';
import { hasCode, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Opener } from '../format.js';
import type { NameContext, Neighbours } from '../../wrappers/opener.js';
import { encodingAdvice, folded, readingsOf, spellingsIn } from '../../wrappers/names.js';
import { asPath } from '../parent-paths.js';
import { noteDoubt } from '../../wrappers/candidate.js';
import { MAX_SHEETS_SEARCHED } from './layout.js';
import { SHEET_NAME } from './probe.js';
import { parseSheet, type Sheet, type SheetFile } from './sheet.js';

const stemOf = (name: string): string => name.replace(/\.[^.]*$/, '');

/** Whether a sheet in the same folder means the file called `name`. */
function isNamed(file: SheetFile, name: string, context: NameContext): boolean {
  return readingsOf(file.name, context).some((one) => folded(win32.basename(one)) === folded(name));
}

/** A drive or a share means nothing here, so only the last part of such a path counts. */
function pathsOf(name: string): string[] {
  const path = name.replaceAll('\\', '/');
  return /^([a-z]:|\/\/)/i.test(path) ? [win32.basename(name)] : [path, posix.basename(path)];
}

/** A server lists nothing, so there the usual other spellings are tried. */
async function respellings(opener: Opener, paths: string[], renamed: string[]): Promise<string[]> {
  if (!(await opener.list())) {
    const name = posix.basename(paths[0]!);
    const own = renamed.filter((other) => folded(other) === folded(name));
    return [...own, name.replace(/\.[^.]*$/, folded), folded(name), name.toUpperCase()];
  }
  const spellings = spellingsIn(opener);
  const matches = await Promise.all(paths.map(spellings));
  const several = matches.find((names) => names.length > 1);
  if (!several) return matches.flat();
  const names = printable(several.sort().join(' or '));
  throw new VdmountError('EINVAL', `its cue sheet may mean ${names}: correct the letter case in the sheet`);
}

/** `only`: the sheet names no other file, so the two may have been renamed together. */
export async function openTrackFile(opener: Opener, { name }: SheetFile, only: boolean): Promise<Disk> {
  const tried = new Set(['', '.', '..', opener.name]);
  let refusal: unknown;
  async function firstOf(paths: string[]): Promise<{ file: Disk; path: string } | undefined> {
    for (const path of paths) {
      if (tried.has(path)) continue;
      tried.add(path);
      try {
        return { file: await opener.sibling(path.startsWith('/') ? path : asPath(path)), path };
      } catch (error) {
        if (hasCode(error, 'EPERM', 'EACCES')) refusal ??= error;
        else if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'ENAMETOOLONG')) throw error;
      }
    }
    return undefined;
  }

  const paths = readingsOf(name, opener).flatMap(pathsOf);
  const renamed = ['.bin', '.BIN', '.img', '.iso'].map((extension) => stemOf(opener.name) + extension);
  const near = paths.filter((path) => !/^(\/|\.\.\/)/.test(path));
  const found = (await firstOf(paths)) ?? (await firstOf(await respellings(opener, near, renamed)));
  if (found) return found.file;
  const missing = `its file ${printable(name.text)} is missing`;
  const guess = only && !refusal ? await firstOf(renamed) : undefined;
  if (!guess) throw refusal ?? new VdmountError('ENOENT', missing + encodingAdvice(name.text, opener));
  noteDoubt(opener, `${missing}, so ${printable(guess.path)} is read in its place`);
  return guess.file;
}

/** The sheet beside the file `name` that describes it. `read` gives a neighbour's bytes, if it can. */
export async function sheetBeside(
  { name, list, ...context }: Pick<Opener, 'name'> & Pick<Neighbours, 'list'> & NameContext,
  read: (path: string) => Promise<Buffer | undefined>,
): Promise<{ sheet: Sheet; name: string; own: SheetFile } | undefined> {
  const stems = [stemOf(name), stemOf(name).replace(/[ _-]*\(?track[ _-]*\d+\)?$/i, ''), name];
  const likely = [...new Set(stems)].flatMap((stem) => [`${stem}.cue`, `${stem}.CUE`]);
  const listed = (await list())?.filter((other) => SHEET_NAME.test(other)).sort();
  const candidates = listed ? [...likely.filter((other) => listed.includes(other)), ...listed] : likely;
  for (const candidate of [...new Set(candidates)].slice(0, MAX_SHEETS_SEARCHED)) {
    const bytes = await read(asPath(candidate));
    let sheet: Sheet;
    try {
      if (!bytes) continue;
      sheet = parseSheet(bytes);
    } catch {
      // Without a sheet, whatever is in doubt about the file is told.
      continue;
    }
    const own = sheet.tracks.find(({ file }) => isNamed(file, name, context))?.file;
    if (own) return { sheet, name: candidate, own };
  }
  return undefined;
}
