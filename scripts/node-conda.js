// Makes a folder like an unpacked release of Node.js from conda-forge's build, which is linked against shared
// libraries. The folder holds bin/node, the libraries that it loads, a start-up snapshot, the headers and LICENSE.
import { execFileSync, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { basename, join, relative } from 'node:path';

/** Where the Debian package puts bin/ and lib/. OpenSSL looks below it for a configuration and for modules. */
export const INSTALLED_AT = '/usr/lib/vdmount';
/** Official releases have a snapshot built in. Without one, each start of Node takes about twice as long. */
export const SNAPSHOT = 'lib/node.snapshot';

const GPL_3 = 'The GNU General Public License, version 3, is in /usr/share/common-licenses/GPL-3.';
/** What a package's own licence files leave out, by the name of its licence. */
const LICENCE_NOTES = {
  blessing: 'SQLite is in the public domain.',
  'GPL-3.0-only WITH GCC-exception-3.1': `${GPL_3}\nThe source is that of GCC in this version.`,
};

export const hasMicromamba = () => spawnSync('micromamba', ['--version']).error?.code !== 'ENOENT';

/** Returns conda's record of each package that was installed. */
function install(prefix, spec) {
  const source = ['--override-channels', '--channel', 'conda-forge'];
  const place = ['--prefix', prefix, '--relocate-prefix', INSTALLED_AT];
  execFileSync('micromamba', ['create', '--yes', '--quiet', '--log-level=error', ...source, ...place, spec], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  return fs
    .readdirSync(join(prefix, 'conda-meta'))
    .filter((name) => name.endsWith('.json'))
    .sort()
    .map((name) => JSON.parse(fs.readFileSync(join(prefix, 'conda-meta', name), 'utf8')));
}

/** The libraries of `prefix` that its Node loads, as paths within it. */
function loadedLibraries(prefix) {
  const listing = execFileSync('ldd', [join(prefix, 'bin/node')], { encoding: 'utf8' });
  return [...listing.matchAll(/ => (.*) \(0x/g)]
    .map(([, path]) => relative(prefix, path))
    .filter((path) => path.startsWith('lib/'));
}

function licenceOf(prefix, record, shipped) {
  const { name, version, build, license, files, extracted_package_dir: unpacked } = record;
  const folder = join(unpacked, 'info/licenses');
  const paths = fs.existsSync(folder)
    ? fs.readdirSync(folder, { recursive: true }).map((path) => join(folder, path))
    : files.filter((path) => path.startsWith('share/licenses/')).map((path) => join(prefix, path));
  const texts = paths
    .filter((path) => fs.statSync(path).isFile())
    .map((path) => fs.readFileSync(path, 'utf8'));
  if (LICENCE_NOTES[license]) texts.unshift(LICENCE_NOTES[license]);
  if (texts.length === 0) throw new Error(`conda-forge's package ${name} comes without its licence`);
  const heading = `${name} ${version}, conda-forge's build ${build}\nLicence: ${license}\nFiles: ${shipped.join(' ')}`;
  return [`${'='.repeat(79)}\n${heading}`, ...texts].join('\n\n');
}

function licences(prefix, records, shipped) {
  const nodeFirst = records.toSorted((a, b) => (b.name === 'nodejs') - (a.name === 'nodejs'));
  const sections = nodeFirst.flatMap((record) => {
    const own = shipped.filter((path) => record.files.includes(path));
    return own.length > 0 ? [licenceOf(prefix, record, own)] : [];
  });
  return `${sections.join('\n\n')}\n`;
}

/** A snapshot keeps the process's paths and environment, though each start replaces them. So it gets none of ours. */
function makeSnapshot(folder) {
  const script = 'snapshot.js';
  fs.writeFileSync(join(folder, script), "process.execPath = process.argv[0] = 'node';\n");
  execFileSync(join(folder, 'bin/node'), ['--snapshot-blob', SNAPSHOT, '--build-snapshot', script], {
    argv0: 'node',
    cwd: folder,
    env: {},
  });
  fs.rmSync(join(folder, script));
}

/** conda's other programs and headers stay out, since they would hide the system's `openssl` and `zstd.h`. */
function assemble(folder, prefix, records) {
  const copy = (from, to) =>
    fs.cpSync(fs.realpathSync(join(prefix, from)), join(folder, to), { recursive: true });
  const shipped = ['bin/node', ...loadedLibraries(prefix)];
  for (const path of [...shipped, 'include/node']) copy(path, path);
  for (const path of ['include/uv.h', 'include/uv'])
    if (fs.existsSync(join(prefix, path))) copy(path, join('include/node', basename(path)));
  fs.writeFileSync(join(folder, 'LICENSE'), licences(prefix, records, shipped));
  fs.mkdirSync(join(folder, 'lib'), { recursive: true });
  makeSnapshot(folder);
}

/** Takes the newest build of `version`, such as 26 or 24.1.0, or of any version. Returns a folder in `cache`. */
export function nodeFromCondaForge(cache, version) {
  const draft = fs.realpathSync(fs.mkdtempSync(join(cache, 'node-conda.')));
  try {
    const prefix = join(draft, 'prefix');
    const records = install(prefix, version ? `nodejs=${version}` : 'nodejs');
    // A new build of any library, or a change to this file, makes a new folder.
    const digest = createHash('sha1')
      .update(records.map(({ name, version, build }) => `${name} ${version} ${build}`).join('\n'))
      .update(fs.readFileSync(import.meta.filename))
      .digest('hex');
    const folder = join(cache, `node-conda-${digest.slice(0, 12)}`);
    if (!fs.existsSync(folder)) {
      assemble(join(draft, 'release'), prefix, records);
      fs.renameSync(join(draft, 'release'), folder);
    }
    return folder;
  } finally {
    fs.rmSync(draft, { recursive: true });
  }
}
