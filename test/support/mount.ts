import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { CLI, run, vdmount } from './run.js';
import { mountsUnder } from './scratch.js';

/** Mounts with the built command, in its own process. The mount ends with the test at the latest. */
export async function mount(args, mountpoint, options = {}) {
  if (mountsUnder(mountpoint).length === 0) mkdirSync(mountpoint, { recursive: true });
  onTestFinished(async () => {
    if (mountsUnder(mountpoint).length > 0) await vdmount(['unmount', mountpoint], options);
  });
  await run(process.execPath, [CLI, ...args, mountpoint], options);
  return {
    path: (name) => join(mountpoint, name),
    unmount: () => run(process.execPath, [CLI, 'unmount', mountpoint], options),
  };
}
