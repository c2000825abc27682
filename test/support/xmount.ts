import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from './run.js';
import { scratch } from './scratch.js';

/** Mounts with the real xmount for as long as `use` runs. */
export async function withXmount(args, use, options = {}) {
  const folder = scratch()('mnt');
  mkdirSync(folder);
  await run('xmount', [...args, folder], options);
  try {
    return await use(folder);
  } finally {
    execFileSync('umount', [folder]);
  }
}

/** The files of a mount, by name. */
export function filesIn(folder) {
  return Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]));
}

/** The raw disk that xmount shows for these options. */
export const byXmount = (args, options = {}) =>
  withXmount(
    args,
    (folder) => Object.entries(filesIn(folder)).find(([name]) => name.endsWith('.dd'))[1],
    options,
  );
