import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';

export function put(path, content, mode = 0o644) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  chmodSync(path, mode);
}

/** As Debian's policy wants it: at the highest level, and with no timestamp. */
export const gzipped = (input) => execFileSync('gzip', ['-9n'], { input });
