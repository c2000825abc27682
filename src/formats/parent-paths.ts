// Where to look for a parent that another machine recorded, usually a Windows one.
import { posix, win32 } from 'node:path';
import { spellingsIn } from '../wrappers/names.js';
import type { Opener } from './format.js';

/** A relative path, spelled so that it cannot be taken for a URL. */
export function asPath(relative: string): string {
  return relative.includes(':') ? `./${relative}` : relative;
}

/**
 * The relative ones among `recorded`, then each one's bare file name in the image's own folder.
 * Windows ignores letter case, so names that differ only in that follow.
 */
export async function parentPaths(opener: Opener, recorded: string[]): Promise<string[]> {
  const relative = recorded
    .filter((path) => win32.parse(path).root === '')
    .map((path) => posix.normalize(path.replaceAll('\\', '/')));
  const paths = new Set([...relative, ...recorded.map((path) => win32.basename(path))]);
  const spellings = spellingsIn(opener);
  for (const path of [...paths]) for (const other of await spellings(path)) paths.add(other);
  return [...paths].filter((path) => !['', '.', '..', opener.name].includes(path)).map(asPath);
}
