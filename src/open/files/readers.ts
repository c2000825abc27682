// Who can read everything that a session has opened, and so may read a file that is made from it.
import type { Stats } from 'node:fs';
import { realpath, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { privacyOf } from '../../sources/privacy.js';
import type { Session } from '../session.js';

/** A number is the one group whose members can. */
export type Readers = 'everyone' | number | 'owner';

const READ = 0o4;
const ENTER = 0o1;

function admitted({ mode, gid }: Stats, right: number): Readers {
  // A member of the group is judged by its bits alone, whatever others may do.
  if (!((mode >> 3) & right)) return 'owner';
  return mode & right ? 'everyone' : gid;
}

function inBoth(a: Readers, b: Readers): Readers {
  if (a === 'everyone' || b === 'everyone') return a === 'everyone' ? b : a;
  return a === b ? a : 'owner';
}

function foldersAbove(path: string): string[] {
  const folders = [];
  while (path !== '/') folders.push((path = dirname(path)));
  return folders;
}

type FileReaders = Promise<{ file: string; readers: Readers }>;

/** Of a session's sources. A set asks for each of them with each of its overlays. */
const found = new WeakMap<object, FileReaders>();

async function readersOfFile(path: string): FileReaders {
  const file = await realpath(path);
  return { file, readers: admitted(await stat(file), READ) };
}

/** `target` is the new file's path. A folder that hides a source counts, unless it hides the target as well. */
export async function readersOf(session: Session, target: string): Promise<Readers> {
  if (privacyOf(session).ownerOnly) return 'owner';
  try {
    const home = await realpath(dirname(target));
    const seen = new Set([home, ...foldersAbove(home)]);
    let readers: Readers = 'everyone';
    for (const source of session.sources.values()) {
      if (!source.path) continue;
      if (!found.has(source)) found.set(source, readersOfFile(source.path));
      const { file, readers: own } = await found.get(source)!;
      readers = inBoth(readers, own);
      if (seen.has(dirname(file))) continue;
      for (const folder of foldersAbove(file).filter((each) => !seen.has(each))) {
        seen.add(folder);
        readers = inBoth(readers, admitted(await stat(folder), ENTER));
      }
    }
    return readers;
  } catch {
    // A source has gone or is out of our reach, as those of another user's mount may be.
    return 'owner';
  }
}

/** The permission bits that a file of the group `gid` may have. */
export function modeFor(readers: Readers, gid: number): number {
  return readers === 'everyone' ? 0o777 : readers === gid ? 0o770 : 0o700;
}
