// Where to look for a parent that another machine recorded, usually a Windows one.
import { posix, win32 } from 'node:path';
import type { Opener } from './format.js';

/** A relative path, spelled so that it cannot be taken for a URL. */
export function asPath(relative: string): string {
  return relative.includes(':') ? `./${relative}` : relative;
}

export const folded = (name: string): string => name.normalize().toLowerCase();

/** The files that Windows or macOS would take a relative path for. */
export type Spellings = (path: string) => Promise<string[]>;

/** Each folder is listed once. */
export function spellingsIn(opener: Opener): Spellings {
  const listings = new Map<string, Promise<Map<string, string[]>>>();
  async function list(folder: string): Promise<Map<string, string[]>> {
    const paths = new Map<string, string[]>();
    for (const name of (await opener.list(folder)) ?? []) {
      paths.set(folded(name), [...(paths.get(folded(name)) ?? []), posix.join(folder, name)]);
    }
    return paths;
  }
  return async (path) => {
    const folder = posix.dirname(path);
    if (!listings.has(folder)) listings.set(folder, list(folder));
    return (await listings.get(folder)!).get(folded(posix.basename(path))) ?? [];
  };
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
