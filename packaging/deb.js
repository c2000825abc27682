// `npm run deb`: makes vdmount_VERSION_ARCH.deb from the built checkout.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { program } from 'commander';
import { nodeRelease } from '../scripts/node-release.js';
import { writeControl } from './control.js';

const PROJECT = join(import.meta.dirname, '..');
const manifest = JSON.parse(fs.readFileSync(join(PROJECT, 'package.json'), 'utf8'));

const options = program
  .name('npm run deb --')
  .option('--node <folder>', 'an unpacked release from nodejs.org, in place of the pinned one')
  .option('--package-version <version>', "the package's version", manifest.version.replace('-', '~'))
  .option('--out <folder>', 'where the package goes', '.')
  .parse()
  .opts();

async function makePackage() {
  const { packageVersion: version } = options;
  const architecture = execFileSync('dpkg', ['--print-architecture'], { encoding: 'utf8' }).trim();
  const output = resolve(options.out, `vdmount_${version}_${architecture}.deb`);
  const work = fs.mkdtempSync(join(tmpdir(), 'vdmount-deb-'));
  process.chdir(PROJECT);
  process.umask(0o022);
  try {
    // Where dpkg-shlibdeps expects a package's files.
    const root = join(work, 'debian/vdmount');
    await (await import('./contents.js')).stageContents(root, manifest);
    writeControl(work, root, { version, architecture });
    execFileSync('dpkg-deb', ['--root-owner-group', '--build', root, output], {
      stdio: ['ignore', 'ignore', 'inherit'],
    });
  } finally {
    fs.rmSync(work, { recursive: true });
  }
  console.log(output);
}

try {
  const node = fs.realpathSync(
    join(nodeRelease(options.node ? resolve(options.node) : 'pinned'), 'bin/node'),
  );
  // The shim's headers and the bundle's bytecode must be those of the Node that goes into the package.
  if (node === process.execPath) await makePackage();
  else process.exitCode = spawnSync(node, process.argv.slice(1), { stdio: 'inherit' }).status ?? 1;
} catch (error) {
  console.error(`cannot make the package: ${error.message}`);
  process.exitCode = 1;
}
