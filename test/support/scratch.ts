import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import tmp from 'tmp';
import { onTestFinished } from 'vitest';

/** The mountpoints in or below a folder. */
export function mountsUnder(folder) {
  return readFileSync('/proc/mounts', 'utf8')
    .split('\n')
    .map((line) =>
      (line.split(' ')[1] ?? '').replace(/\\(\d{3})/g, (_, code) => String.fromCharCode(parseInt(code, 8))),
    )
    .filter((path) => path === folder || path.startsWith(`${folder}/`));
}

/**
 * A folder that goes when the test ends, with whatever is still mounted in it.
 * Returns a function that makes paths in it; with no argument, the folder itself.
 */
export function scratch(tmpdir = undefined) {
  const { name, removeCallback } = tmp.dirSync({
    tmpdir,
    prefix: 'vdmount-test',
    unsafeCleanup: true,
    mode: 0o755,
  });
  onTestFinished(() => {
    for (const path of mountsUnder(name).reverse()) execFileSync('umount', ['--lazy', '--force', '-c', path]);
    removeCallback();
  });
  return (...parts) => join(name, ...parts);
}
