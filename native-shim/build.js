// Node-API is ABI-stable, so one call of the C compiler makes an addon, with the headers that ship beside Node.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';

/** libfuse has an addon of its own, so that everything else loads where that library is absent. */
const ADDONS = {
  shim: {
    takes: (name) => !name.startsWith('fuse'),
    libraries: ['libdeflate', 'liblzma', 'libzstd', 'zlib'],
    // Debian ships no pkg-config file for it.
    flags: ['-lbz2'],
  },
  fuse: { takes: (name) => name.startsWith('fuse') || name === 'calls.c', libraries: ['fuse3'], flags: [] },
};

export const ADDON_NAMES = Object.keys(ADDONS);

export const addonPath = (dist, name) =>
  join(dist, `native/${name}-${process.platform}-${process.arch}.node`);

/** Compiles the addon `name` into the folder `dist`, and returns its path. */
export function buildAddon(dist, name, extraFlags = []) {
  const [here, output] = [import.meta.dirname, addonPath(dist, name)];
  const { takes, libraries, flags } = ADDONS[name];
  const sources = readdirSync(here).filter((file) => file.endsWith('.c') && takes(file));
  const libraryFlags = execFileSync('pkg-config', ['--cflags', '--libs', ...libraries], { encoding: 'utf8' });
  mkdirSync(dirname(output), { recursive: true });
  execFileSync(
    process.env.CC ?? 'cc',
    [
      ...'-shared -fPIC -O2 -std=gnu11 -Wall -Wextra -fvisibility=hidden'.split(' '),
      ...['-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64', '-DNAPI_VERSION=8'],
      `-I${join(realpathSync(process.execPath), '../../include/node')}`,
      ...extraFlags,
      ...sources.map((file) => join(here, file)),
      ...['-o', output],
      ...libraryFlags.trim().split(/\s+/),
      ...flags,
    ],
    { stdio: 'inherit' },
  );
  return output;
}
