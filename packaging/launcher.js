// Compiles launcher.c. The project must have been built.
import { execFileSync } from 'node:child_process';
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { COMMANDS } from '../dist/cli/names.js';
import { NOT_IN_BACKGROUND } from '../dist/cli/start.js';
import { SERVING_FLAG } from '../dist/daemon/process/node-flags.js';
import { SNAPSHOT } from '../scripts/node-conda.js';

/** Makes `folder`/bin/vdmount, which runs `folder`/dist under `folder`/bin/node. Returns its path. */
export function buildLauncher(folder, extraFlags = []) {
  const output = join(folder, 'bin/vdmount');
  const others = [...COMMANDS.filter((name) => name !== 'mount'), 'umount'];
  mkdirSync(join(folder, 'bin'), { recursive: true });
  execFileSync(
    process.env.CC ?? 'cc',
    [
      ...'-O2 -std=gnu11 -Wall -Wextra -D_GNU_SOURCE'.split(' '),
      `-DOTHER_COMMANDS=${others.map((name) => JSON.stringify(name)).join(',')}`,
      `-DNOT_IN_BACKGROUND=${JSON.stringify(NOT_IN_BACKGROUND.source)}`,
      `-DSNAPSHOT=${JSON.stringify(SNAPSHOT)}`,
      `-DSERVING_FLAG=${JSON.stringify(SERVING_FLAG)}`,
      ...extraFlags,
      ...[join(import.meta.dirname, 'launcher.c'), '-o', output],
    ],
    { stdio: 'inherit' },
  );
  return output;
}

/** A launcher in `folder` for this checkout and this Node, to test and measure with. */
export function launcherForCheckout(folder) {
  const launcher = buildLauncher(folder);
  symlinkSync(process.execPath, join(folder, 'bin/node'));
  symlinkSync(join(process.execPath, '../../lib'), join(folder, 'lib'));
  symlinkSync(join(import.meta.dirname, '../dist'), join(folder, 'dist'));
  return launcher;
}
