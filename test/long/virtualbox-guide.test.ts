// Runs the VBoxManage commands that the manual and the archive example show, as a user would paste them.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/units.js';
import { launch, projectFile } from '../boot/machine.js';
import { awaitPowerButton, print, withGuest, write } from '../boot/scripted-guest.js';
import { USER } from '../service/harness.js';
import { put } from '../support/containers.js';
import { expectBytes } from '../support/data.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { CLI, qemuImg, run } from '../support/run.js';
import { mountsUnder, scratch } from '../support/scratch.js';
import { BLOCK, fill, filled, labelledDisk, lines } from '../virtualbox/disks.js';
import { guideSections } from '../virtualbox/guide.js';
import { skipWithoutVirtualBox, virtualBox } from '../virtualbox/installation.js';

skipWithoutVirtualBox();

const NOTE = BLOCK + 3;
const READY = 'sector 3';
const [FIRST_BOOT, LATER_BOOT] = [lines(`sector ${NOTE}`, READY), lines(filled('N'), READY)];

/** Publishes the images that the page names, and returns the server with the system disk's bytes. */
async function archive(at) {
  const steps = [print(NOTE), write(NOTE, 'N'), print(3), awaitPowerButton()];
  const disk = withGuest(fill(labelledDisk(4 * MiB), 2 * BLOCK, BLOCK), steps);
  for (const folder of ['www/disks', 'www/objects']) fs.mkdirSync(at(folder), { recursive: true });
  await qemuImg('convert', '-f', 'raw', '-O', 'qcow2', put(at('pc.raw'), disk), at('www/disks/pc.qcow2'));
  await run('genisoimage', ['-o', at('www/objects/17.iso'), at('pc.raw')]);
  await run('mkfs.fat', ['-C', at('www/objects/18.img'), 1440]);
  return { disk, server: await nginx(at('www')) };
}

test('every command of docs/virtualbox.md works, in order, in an empty folder', async () => {
  const at = scratch();
  const { disk, server } = await archive(at);
  const box = await virtualBox(at('virtualbox'));
  const cwd = at('an empty folder');
  fs.mkdirSync(cwd);
  fs.chmodSync(put(at('bin/vdmount'), `#!/bin/sh\nexec '${process.execPath}' '${CLI}' "$@"\n`), 0o755);
  const env = { ...box.env, PATH: `${at('bin')}:${process.env.PATH}`, no_proxy: '*' };

  const sections = guideSections();
  /** Runs the next block of a section. A new machine gets a serial port, so that its guest can be heard. */
  async function paste(heading) {
    const script = sections
      .get(heading)
      .shift()
      .replaceAll('https://archive.example', server.origin)
      .replaceAll(' vbox)', ' nobody)');
    for (const part of script.split(/(?<=^VBoxManage createvm .*\n)/m)) {
      await run('sh', ['-ec', part], { cwd, env });
      const [, created] = /^VBoxManage createvm --name (\w+)/m.exec(part) ?? [];
      if (created) await box.machine(created).observe();
    }
  }
  async function visit(name) {
    const machine = box.machine(name);
    await machine.start();
    await machine.prints(lines(READY));
    await machine.control('acpipowerbutton');
    return machine.stopped();
  }

  await paste('Boot the disk');
  await box.machine('pc').prints(FIRST_BOOT);
  await paste('Stop, and come back later');
  await paste('Stop, and come back later');
  await paste('Stop, and come back later');
  // The guest resumed, and did not boot again.
  expect(await box.machine('pc').stopped()).not.toContain(filled('N'));
  expect(await visit('pc')).toBe(LATER_BOOT);

  await paste('Add a CD or a floppy');
  expect(await visit('pc')).toBe(LATER_BOOT);
  await paste('Add a CD or a floppy');

  await paste('Keep the overlay small');
  expect(fs.statSync(`${cwd}/mnt/system.vdi`).size).toBe(disk.length);
  expect(await visit('pc')).toBe(LATER_BOOT);

  // Nothing may come between these two, since it could make VirtualBox look at the disk again.
  await paste('Make the disk larger');
  await paste('Take snapshots');
  expect(await visit('pc')).toBe(LATER_BOOT);

  await paste('Serve a reading room');
  expect([await visit('desk1'), await visit('desk1')]).toEqual([FIRST_BOOT, FIRST_BOOT]);

  await paste('Run VirtualBox as another user');
  await paste('Retire the machine');
  expect([...sections.values()].flat(), 'blocks that were not run').toEqual([]);
  expect(mountsUnder(at())).toEqual([]);
  expect(fs.readdirSync(at('virtualbox/machines'))).toEqual([]);
  for (const kind of ['vms', 'hdds', 'dvds', 'floppies']) expect(await box.manage('list', kind)).toBe('');

  const overlay = `${cwd}/changes.qcow2`;
  await qemuImg('rebase', '-u', '-b', at('pc.raw'), '-F', 'raw', overlay);
  await qemuImg('check', overlay);
  expect(JSON.parse(await qemuImg('info', '--output=json', overlay))['virtual-size']).toBe(disk.length + GiB);
  await qemuImg('compare', overlay, put(at('expected.raw'), fill(disk, NOTE, 1, 'N')));
});

test('the commands that the archive example prints boot its machine', async () => {
  const at = scratch();
  const server = launch('examples/archive/serve.js', ['--http', '0', '--nbd', '0', at('archive')]);
  const [, http, nbd] = await server.prints(/Serving it as (\S+) and (\S+) /);
  const sample = fs.readFileSync(projectFile('examples/archive/environment.json'), 'utf8');
  put(at('pc.json'), sample.replaceAll(/http:\/\/.*?\//g, http).replaceAll(/nbd:\/\/.*?\//g, nbd));
  const session = launch('examples/archive/start.js', ['--mount-only', at('pc.json'), at('a session')]);
  const { input: printed } = await session.prints('Mounted until Ctrl-C');

  const box = await virtualBox(at('virtualbox'));
  await run('sh', ['-ec', printed.match(/^VBoxManage .*/gm).join('\n')], { env: box.env });
  await box.machine('Sample PC').stopped();
  expect(fs.readFileSync(at('a session/serial.log'), 'utf8')).toMatch(
    /booted from the sample system\n.*boot count 0001\n.*CD is ENCYCLOPEDIA *\n.*floppy is LETTERS *\n/,
  );
  expect((await session.ctrlC()).code).toBe(0);
});

test('VirtualBox runs as another user, who has no access to the overlay', async () => {
  const at = scratch();
  const disk = withGuest(labelledDisk(4 * MiB), [print(NOTE), write(NOTE, 'N'), print(3)]);
  const [recipe] = guideSections().get('Run VirtualBox as another user');
  const options = /-o "(.*)"/.exec(recipe)[1].replace('$(id -u vbox)', USER);
  fs.mkdirSync(at('private'), { mode: 0o700 });
  const overlay = at('private/changes.qcow2');
  const args = ['-o', options, '--overlay', overlay, '--out', 'vdi', put(at('private/pc.raw'), disk)];
  const mounted = await mount(args, at('mnt'));
  await run('install', ['-d', '-o', USER, at('home')]);
  const asUser = [
    'setpriv',
    `--reuid=${USER}`,
    `--regid=${USER}`,
    '--clear-groups',
    'env',
    `HOME=${at('home')}`,
  ];
  const pc = await (await virtualBox(at('home'), asUser)).create('pc', mounted.path('pc.vdi'));
  expect(await pc.boot()).toBe(FIRST_BOOT);
  await mounted.unmount();
  await qemuImg('convert', overlay, at('seen.raw'));
  expectBytes(fs.readFileSync(at('seen.raw')), fill(disk, NOTE, 1, 'N'));
});
