// `npm run deb`: makes vdmount_VERSION_ARCH.deb from the built checkout.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { program } from 'commander';
import { SNAPSHOT } from '../scripts/node-conda.js';
import { nodeRelease } from '../scripts/node-release.js';
import { writeControl } from './control.js';

const PROJECT = join(import.meta.dirname, '..');
const manifest = JSON.parse(fs.readFileSync(join(PROJECT, 'package.json'), 'utf8'));

const options = program
  .name('npm run deb --')
  .option('--node <folder>', 'an unpacked release from nodejs.org, in place of the one that is fetched')
  .option('--package-version <version>', "the package's version", manifest.version.replace('-', '~'))
  .option('--out <folder>', 'where the package goes', '.')
  .parse()
  .opts();

async function makePackage() {
  const { packageVersion: version } = options;
  const architecture = execFileSync('dpkg', ['--print-architecture'], { encoding: 'utf8' }).trim();
  const output = resolve(options.out, `vdmount_${version}_${architecture}.deb`);
  fs.mkdirSync(options.out, { recursive: true });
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
  const release = nodeRelease(options.node ? resolve(options.node) : 'lts');
  const node = fs.realpathSync(join(release, 'bin/node'));
  const flags = fs.existsSync(join(release, SNAPSHOT)) ? [`--snapshot-blob=${join(release, SNAPSHOT)}`] : [];
  // The shim's headers and the bundle's bytecode must be those of the package's Node, as the launcher starts it.
  if (node === process.execPath && flags.every((flag) => process.execArgv.includes(flag)))
    await makePackage();
  else {
    const args = [...flags, ...process.argv.slice(1), '--node', release];
    process.exitCode = spawnSync(node, args, { stdio: 'inherit' }).status ?? 1;
  }
} catch (error) {
  console.error(`cannot make the package: ${error.message}`);
  process.exitCode = 1;
}
