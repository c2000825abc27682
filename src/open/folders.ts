// An image that is a folder stands for one of its files.
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { explain, hasCode, unsupported } from '../base/error.js';
import { printable } from '../base/text.js';
import type { FolderKind } from '../formats/format.js';
import { HDD } from '../formats/parallels/probe.js';
import { FORMATS } from '../formats/table.js';
import { describe, fileNameOf, resolvePath, type Location } from '../sources/location.js';

export function folderKindOf(name: string): FolderKind | undefined {
  return FORMATS.find(({ folder }) => folder?.name.test(name))?.folder;
}

/** Nothing if it is no folder. Any other failure is met again, and told, when it is opened as a file. */
function namesIn(path: string): Promise<string[] | undefined> {
  return readdir(path).catch((error: unknown) => {
    if (hasCode(error, 'EACCES', 'EPERM', 'EIO'))
      throw explain(error, { image: describe({ kind: 'file', path }) });
    return undefined;
  });
}

/** The folder of a Parallels machine stands for its one disk. */
async function enterMachine(path: string): Promise<Location> {
  const names = (await namesIn(path)) ?? [];
  const disks = names.filter((name) => HDD.name.test(name) && !name.startsWith('._')).sort();
  if (disks.length > 1) {
    const reason = `this machine has several disks: name one of ${printable(disks.join(', '))} in it`;
    throw unsupported(reason, { image: describe({ kind: 'file', path }) });
  }
  return { kind: 'file', path: disks[0] ? join(path, disks[0]) : path };
}

/** The file that `named` stands for, or `named` itself. On a server, a slash at the end tells a folder from a file. */
export async function enterFolder(named: Location): Promise<Location> {
  const isMachine = named.kind === 'file' && /\.pvm$/i.test(fileNameOf(named));
  const location = isMachine ? await enterMachine(named.path) : named;
  const kind = folderKindOf(fileNameOf(location));
  if (!kind) return location;
  if (location.kind !== 'file') {
    const main = kind.mainFile();
    if (main && describe(location).endsWith('/')) return resolvePath(main, location);
    return main && kind.neverFile ? resolvePath(`${fileNameOf(location)}/${main}`, location) : location;
  }
  const names = await namesIn(location.path);
  const main = names && kind.mainFile(names.sort());
  return main ? { kind: 'file', path: join(location.path, main) } : location;
}
