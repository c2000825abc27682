// An image that is a folder stands for one of its files.
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { FolderKind } from '../../formats/format.js';
import { FORMATS } from '../../formats/table.js';
import { describe, fileNameOf, resolvePath, type Location } from '../../sources/location.js';

export function folderKindOf(name: string): FolderKind | undefined {
  return FORMATS.find(({ folder }) => folder?.name.test(name))?.folder;
}

/** The file that `location` stands for, or `location` itself. On a server, a folder's name ends with a slash. */
export async function enterFolder(location: Location): Promise<Location> {
  const kind = folderKindOf(fileNameOf(location));
  if (!kind) return location;
  if (location.kind !== 'file') {
    const main = describe(location).endsWith('/') && kind.mainFile();
    return main ? resolvePath(main, location) : location;
  }
  const names = await readdir(location.path).catch(() => undefined);
  const main = names && kind.mainFile(names.sort());
  return main ? { kind: 'file', path: join(location.path, main) } : location;
}
