// Where to look for a parent that another machine recorded, usually a Windows one.
import { posix, win32 } from 'node:path';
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
  for (const path of [...paths]) {
    const [folder, name] = [posix.dirname(path), posix.basename(path).toLowerCase()];
    for (const other of (await opener.list(folder)) ?? []) {
      if (other.toLowerCase() === name) paths.add(posix.join(folder, other));
    }
  }
  return [...paths].filter((path) => !['', '.', '..', opener.name].includes(path)).map(asPath);
}
