// Node-API is ABI-stable, so one call of the C compiler does it, with the headers that ship beside Node.
import { execFileSync } from 'node:child_process';
import { readdirSync, realpathSync } from 'node:fs';
import { join } from 'node:path';

const LIBRARIES = ['fuse3', 'libdeflate', 'liblzma', 'libzstd', 'zlib'];
/** Debian ships no pkg-config file for it. */
const BZIP2 = '-lbz2';

/** Compiles every C file of this folder into the addon `output`. */
export function buildShim(output, extraFlags = []) {
  const here = import.meta.dirname;
  const sources = readdirSync(here).filter((name) => name.endsWith('.c'));
  const libraries = execFileSync('pkg-config', ['--cflags', '--libs', ...LIBRARIES], { encoding: 'utf8' });
  execFileSync(
    process.env.CC ?? 'cc',
    [
      ...'-shared -fPIC -O2 -std=gnu11 -Wall -Wextra -fvisibility=hidden'.split(' '),
      ...['-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64', '-DNAPI_VERSION=8'],
      `-I${join(realpathSync(process.execPath), '../../include/node')}`,
      ...extraFlags,
      ...sources.map((name) => join(here, name)),
      ...['-o', output],
      ...libraries.trim().split(/\s+/),
      BZIP2,
    ],
    { stdio: 'inherit' },
  );
}
