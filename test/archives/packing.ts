import { mkdirSync, writeFileSync } from 'node:fs';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

/** Writes `files` into a new folder and runs a shell script there. Returns what makes paths in that folder. */
export async function packed(files, script) {
  const at = scratch();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(at(name, '..'), { recursive: true });
    writeFileSync(at(name), content as string);
  }
  await run('sh', ['-ec', script], { cwd: at() });
  return at;
}

/** A script that adds entries to the archive `a` with Python's zipfile, as `z`. */
export const pythonZip = (code) =>
  `python3 -c "import zipfile; z = zipfile.ZipFile('a', 'w'); ${code}; z.close()"`;
