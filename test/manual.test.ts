// Runs the commands that the manual shows, on files of the names that it uses and a server on loopback.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { wholeProgram } from '../src/cli/program.js';
import { dmg, sparseBundle } from './support/apple.js';
import { diskLike, random } from './support/data.js';
import { acquire } from './support/ewf.js';
import { writeFolder } from './support/folder.js';
import { nginx } from './support/nginx.js';
import { parallelsDisk } from './support/parallels.js';
import { CLI, qemuImg, run, vdmountOk } from './support/run.js';
import { mountsUnder, scratch } from './support/scratch.js';

const PROJECT = join(import.meta.dirname, '..');
const PAGES = ['docs', 'examples']
  .flatMap((folder) =>
    fs.readdirSync(join(PROJECT, folder), { recursive: true }).map((name) => join(folder, name)),
  )
  .filter((path) => path.endsWith('.md'))
  .concat('README.md', 'CONTRIBUTING.md');

/** Debian has no VirtualBox. The rest change the machine, and run in test/service, test/boot and test/long. */
const RUN_ELSEWHERE =
  /^(VBoxManage|npm|node (examples|dist|--inspect)|scripts\/|printf|sudo (apt|npm|tee|systemctl|mount|vdmount system))/;
const isSynopsis = (line) => /^vdmount \w+ .*(\[|\|)/.test(line);

const textOf = (page) => fs.readFileSync(join(PROJECT, page), 'utf8');
const linesOf = (page) =>
  [...textOf(page).matchAll(/^```sh\n(.*?)^```/gms)].flatMap(([, block]) => block.trim().split(/\n\s*/));
const runnable = (page) => linesOf(page).filter((line) => !RUN_ELSEWHERE.test(line) && !isSynopsis(line));

async function furnish(at) {
  const folders = ['mnt', 'bin', 'Snapshots', 'www/disks', 'www/objects', 'www/archive/disks'];
  for (const folder of folders) fs.mkdirSync(at(folder), { recursive: true });
  fs.writeFileSync(at('bin/vdmount'), `#!/bin/sh\nexec '${process.execPath}' '${CLI}' "$@"\n`, {
    mode: 0o755,
  });
  fs.writeFileSync(at('base.raw'), diskLike(3 << 20));
  await run('sfdisk', [at('base.raw')], { input: 'label: dos\nstart=2048, type=1' });
  await run('mkfs.fat', ['--offset', 2048, at('base.raw'), 2048]);
  await acquire(at, 'evidence', fs.readFileSync(at('base.raw')), '-S', '16MiB');
  await qemuImg('convert', '-O', 'qcow2', at('base.raw'), at('disk.qcow2'));
  const snapshot = 'Snapshots/{0c2f6f1e-8b3a-4f57-9d0e-5a1b7c9e2d44}.vdi';
  await qemuImg('convert', '-O', 'vdi', at('base.raw'), at(snapshot));
  const copies = {
    'base.raw': ['disk.raw', 'www/win98.raw', 'www/objects/17.iso', 'www/objects/18.img'],
    'disk.qcow2': ['www/disks/base.qcow2', 'www/disks/pc.qcow2'],
    'evidence.E01': ['case.E01', 'www/evidence.E01', 'www/archive/disks/base.E01'],
  };
  for (const [from, names] of Object.entries(copies))
    for (const name of names) fs.copyFileSync(at(from), at(name));
  fs.writeFileSync(at('installer.dmg'), dmg(diskLike(65_536)));
  writeFolder(at('www/backup.sparsebundle'), sparseBundle(Buffer.alloc(65_536, 1), 32_768));
  writeFolder(at('Windows.pvm/harddisk.hdd'), parallelsDisk(random(1), [65_536], 2).files);
  fs.writeFileSync(at('auth'), 'ann:secret\n');
}

test.each(PAGES.filter((page) => runnable(page).length > 0))('the commands of %s work', async (page) => {
  const at = scratch();
  await furnish(at);
  const server = await nginx(at('www'), { tls: true });
  const env = {
    PATH: `${at('bin')}:${process.env.PATH}`,
    HOME: at(),
    NODE_EXTRA_CA_CERTS: server.caFile,
    AWS_ENDPOINT_URL_S3: server.origin,
    no_proxy: '*',
  };
  if (page === 'README.md' || page === 'docs/virtualbox.md') fs.rmdirSync(at('mnt'));
  for (const line of runnable(page)) {
    const command = line
      .replace(/^sudo /, '')
      .replace(' URL ', ' https://archive.example/disks/pc.qcow2 ')
      .replaceAll('https://archive.example', server.origin)
      .replaceAll(' vbox)', ' nobody)');
    expect(command.replaceAll(server.origin, ''), 'a server that is not ours').not.toMatch(/(https?|nbd):/);
    const mounts = /^vdmount (?!unmount).* mnt( +#.*)?$/.test(command);
    if (mounts && mountsUnder(at('mnt')).length > 0) await vdmountOk('unmount', at('mnt'));
    await run('sh', ['-c', command], { cwd: at(), env });
    if (mounts) expect(fs.readdirSync(at('mnt')), line).toContainEqual(expect.stringMatching(/\.info$/));
  }
  for (const mountpoint of mountsUnder(at())) await vdmountOk('unmount', mountpoint);
});

test('every flag in a synopsis exists', async () => {
  const { commands } = await wholeProgram();
  const synopses = PAGES.flatMap(linesOf).filter(isSynopsis);
  expect(synopses.length).toBeGreaterThan(10);
  for (const line of synopses) {
    const { options } = commands.find((command) => command.name() === line.split(' ')[1]);
    const known = options.flatMap(({ short, long }) => [short, long]);
    for (const [flag] of line.matchAll(/(?<=[ [(])--?[a-zA-Z][\w-]*/g)) expect(known, line).toContain(flag);
  }
});

test('every link leads to a file, and to a heading in it', () => {
  const anchorsOf = (page) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  for (const page of PAGES) {
    for (const [link, path, anchor] of textOf(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
      const target = path ? join(dirname(page), path) : page;
      expect.soft(fs.existsSync(join(PROJECT, target)), `${page}: ${link}`).toBe(true);
      if (anchor) expect.soft(anchorsOf(target), `${page}: ${link}`).toContain(anchor);
    }
  }
});
