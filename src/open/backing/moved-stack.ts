// Where the files of a stack are, once the user has said where the first of them went.
import { existsSync } from 'node:fs';
import { posix } from 'node:path';
import { parseName } from '../../sources/json-name.js';
import { resolvePath, spell, type Location } from '../../sources/location.js';
import type { InputStack } from '../inputs.js';
import { filesOf } from './record.js';

/**
 * The new place of each file of the stack that `overlay` records, or nothing for one that has stayed.
 * `named` holds the new places of the first files. Each of the rest is looked for in the same place relative
 * to the first file as before.
 */
export function movedFiles(
  stack: InputStack,
  overlay: Location,
  named: Location[],
): (Location | undefined)[] {
  const before = filesOf(stack).map((file) => parseName(file, overlay).location);
  const [first] = named;
  const pathOf = (location: Location): string => `/${spell(location).split('?')[0]}`;
  return before.map((old, index) => {
    if (!first || named[index]) return named[index];
    const path = posix.relative(posix.dirname(pathOf(before[0]!)), pathOf(old));
    const beside = resolvePath(old.kind === 'http' ? decodeURIComponent(path) : path, first);
    if (beside.kind === 'file') return existsSync(beside.path) ? beside : undefined;
    return path.startsWith('../') ? undefined : beside;
  });
}
