// An AFD is a folder of AFF files that hold one image between them.
import { damaged, hasCode, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Opener } from '../format.js';
import type { SplitPart } from '../../wrappers/split/family.js';
import { MAX_FILES } from './layout.js';

const IN_FOLDER = /\.afd\/[^/?]*\.aff(\?|$)/i;
const NUMBERED = /^file_(\d+)\.aff$/i;
/** How many absent names end the search where the folder cannot be listed. */
const LOOK_AHEAD = 3;

const nameOf = (number: number): string => `file_${String(number).padStart(3, '0')}.aff`;

export function isInFolder({ label }: Opener): boolean {
  return IN_FOLDER.test(label);
}

function checkCount(files: number): void {
  if (files > MAX_FILES) throw unsupported(`the folder has more than ${MAX_FILES} files`);
}

export async function openFolder(opener: Opener): Promise<SplitPart[]> {
  const parts: SplitPart[] = [];
  async function add(name: string): Promise<void> {
    checkCount(parts.length + 1);
    parts.push({ name, file: name === opener.name ? opener.file : await opener.sibling(name) });
  }

  const listed = await opener.list();
  if (listed) {
    // macOS leaves a ._NAME beside each file on a foreign file system.
    const names = listed.filter((name) => /^(?!\._).*\.aff$/is.test(name));
    checkCount(names.length);
    for (const name of names.sort()) await add(name);
  } else {
    if (!NUMBERED.test(opener.name)) await add(opener.name);
    for (let number = 0; number <= parts.length + LOOK_AHEAD; number++) {
      await add(nameOf(number)).catch((error: unknown) => {
        // S3 may answer 403 for an absent key. The last file records the size, so a lost one is noticed.
        if (!hasCode(error, 'ENOENT', 'EACCES')) throw error;
      });
    }
  }

  const numbers = new Set(parts.flatMap(({ name }) => NUMBERED.exec(name)?.slice(1).map(Number) ?? []));
  for (let number = 0; number < numbers.size; number++) {
    if (!numbers.has(number)) throw damaged(`${printable(nameOf(number))} is missing from the folder`);
  }
  return parts;
}
