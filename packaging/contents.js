// The files that the package installs. Runs in the checkout, under the Node.js that goes into the package.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { wholeProgram } from '../dist/cli/program.js';
import { packagedFiles } from '../dist/cli/system/install.js';
import { ADDON_NAMES, buildAddon } from '../native-shim/build.js';
import { bundle } from '../scripts/bundle.js';
import { INSTALLED_AT, SNAPSHOT } from '../scripts/node-conda.js';
import { gzipped, put } from './files.js';
import { buildLauncher } from './launcher.js';

const NODE_RELEASE = join(process.execPath, '../..');
const DOCS = 'usr/share/doc/vdmount';
const COMMAND = '/usr/bin/vdmount';
const HARDENED = [
  '-s',
  '-fstack-protector-strong',
  '-U_FORTIFY_SOURCE',
  '-D_FORTIFY_SOURCE=2',
  '-Wl,-z,relro,-z,now',
];

const text = (path) => fs.readFileSync(path, 'utf8');

/** Copies what runs of an npm package. npm may have installed a build for musl too. */
function stageLibrary(home, folder) {
  if (folder.endsWith('-musl')) return;
  for (const name of fs.readdirSync(folder, { recursive: true })) {
    if (/\.([cm]?js|json|node)$/.test(name))
      put(join(home, folder, name), fs.readFileSync(join(folder, name)));
    if (name.endsWith('.node')) execFileSync('strip', ['--strip-unneeded', join(home, folder, name)]);
  }
}

/** An official release is one file. conda-forge's build comes with a snapshot and libraries. */
function stageNode(home) {
  put(join(home, 'bin/node'), fs.readFileSync(process.execPath), 0o755);
  if (!fs.existsSync(join(NODE_RELEASE, SNAPSHOT))) return;
  for (const path of fs.readdirSync(join(NODE_RELEASE, 'lib')).map((name) => join('lib', name))) {
    put(join(home, path), fs.readFileSync(join(NODE_RELEASE, path)));
    if (path !== SNAPSHOT) execFileSync('strip', ['--strip-unneeded', join(home, path)]);
  }
}

/** fuse-native stays out, since the package depends on libfuse 3. */
async function stageProgram(root, { name, version }) {
  const home = join(root, INSTALLED_AT);
  put(join(home, 'package.json'), `${JSON.stringify({ name, version })}\n`);
  stageNode(home);
  buildLauncher(home, [...HARDENED, '-fPIE', '-pie']);
  for (const addon of ADDON_NAMES) fs.chmodSync(buildAddon(join(home, 'dist'), addon, HARDENED), 0o644);
  for (const folder of await bundle(join(home, 'dist/bundle'))) stageLibrary(home, folder);
  // They are run by the private Node, never through their first line.
  for (const entry of ['vdmount', 'daemon']) {
    const path = join(home, `dist/bundle/${entry}.cjs`);
    put(path, text(path).replace(/^#!.*\n/, ''));
  }
  fs.mkdirSync(join(root, dirname(COMMAND)));
  fs.symlinkSync('../lib/vdmount/bin/vdmount', join(root, COMMAND));
}

async function stageSystemFiles(root) {
  for (const { path, text, mode } of packagedFiles(COMMAND, await wholeProgram())) {
    if (path.includes('/man/')) put(join(root, `${path}.gz`), gzipped(text));
    else put(join(root, path), text, mode);
  }
  fs.mkdirSync(join(root, 'etc/vdmount'), { recursive: true });
  put(join(root, 'etc/needrestart/conf.d/vdmount.conf'), text('packaging/debian/needrestart.conf'));
  put(join(root, 'usr/share/lintian/overrides/vdmount'), text('packaging/debian/lintian-overrides'));
}

/** The same pages as in the tarball, so that their links lead somewhere. */
function stageDocs(root, { files }) {
  for (const name of ['README.md', ...files.filter((name) => !/^(!?dist|native-shim)/.test(name))]) {
    const inside = fs.statSync(name).isDirectory() ? fs.readdirSync(name, { recursive: true }) : [''];
    for (const path of inside.map((each) => join(name, each)).filter((path) => fs.statSync(path).isFile()))
      put(join(root, DOCS, path), fs.readFileSync(path), fs.statSync(path).mode & 0o100 ? 0o755 : 0o644);
  }
}

function stageCopyright(root) {
  const others = `${INSTALLED_AT}/bin/node is Node.js ${process.version}. Its licence, and those of its parts
and of any libraries in ${INSTALLED_AT}/lib, are in copyright.node, beside this file.

${INSTALLED_AT} also contains libraries from npm. Their licences are in
copyright.libraries.
`;
  put(join(root, DOCS, 'copyright'), `${text('LICENSE')}\n${others}`);
  put(join(root, DOCS, 'copyright.node'), text(join(NODE_RELEASE, 'LICENSE')));
  fs.renameSync(
    join(root, INSTALLED_AT, 'dist/bundle/LICENSES.txt'),
    join(root, DOCS, 'copyright.libraries'),
  );
}

export async function stageContents(root, manifest) {
  await stageProgram(root, manifest);
  await stageSystemFiles(root);
  stageDocs(root, manifest);
  stageCopyright(root);
}
