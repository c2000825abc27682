// The reading room's side: mounts an environment's drives in a session folder, and boots it.
import { mkdirSync } from 'node:fs';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { QEMU } from '../support/guest.js';
import { mount, run, script, typed, untilInterrupted } from '../support/script.js';
import { readEnvironment } from './environment.js';

const USAGE = 'usage: start.js [--mount-only] ENVIRONMENT.json SESSION [-- QEMU_OPTION...]';

/** By the environment's key, which also names the mountpoint. VirtualBox tells a medium by its extension. */
const DRIVES = {
  system: {
    file: 'system.vdi',
    vdmount: ['--overlay', 'changes.qcow2', '--out', 'vdi'],
    qemu: 'format=vdi,if=ide,index=0',
    virtualBox: { bus: 'ide', port: 0, type: 'hdd' },
  },
  cdrom: {
    file: 'object.iso',
    vdmount: [],
    qemu: 'format=raw,if=ide,index=2,media=cdrom',
    virtualBox: { bus: 'ide', port: 1, type: 'dvddrive' },
  },
  floppy: {
    file: 'object.img',
    // Old programs expect to write to their floppy.
    vdmount: ['--ephemeral'],
    qemu: 'format=raw,if=floppy',
    virtualBox: { bus: 'floppy', port: 0, type: 'fdd' },
  },
};

function virtualBoxCommands({ name, memoryMiB }, drives) {
  const serial = ['--uart1', '0x3f8', 4, '--uartmode1', 'file', resolve('serial.log')];
  const buses = new Set(drives.map(({ virtualBox }) => virtualBox.bus));
  return [
    ['createvm', '--name', name, '--register'],
    ['modifyvm', name, '--memory', memoryMiB, '--nic1', 'none', '--boot1', 'disk', ...serial],
    ...[...buses].map((bus) => ['storagectl', name, '--name', bus, '--add', bus]),
    ...drives.map(({ path, virtualBox: { bus, port, type } }) => [
      ...['storageattach', name, '--storagectl', bus, '--port', port, '--device', 0],
      ...['--type', type, '--medium', resolve(path)],
    ]),
    ['startvm', name],
  ].map((args) => typed(['VBoxManage', ...args]));
}

await script(async () => {
  const { values, positionals } = parseArgs({
    options: { 'mount-only': { type: 'boolean' } },
    allowPositionals: true,
  });
  const [description, session, ...qemuOptions] = positionals;
  if (!session) throw new Error(USAGE);
  const environment = readEnvironment(description);
  mkdirSync(session, { recursive: true });
  process.chdir(session);

  const drives = Object.entries(DRIVES)
    .filter(([key]) => key in environment)
    .map(([key, drive]) => ({ ...drive, key, path: `${key}/${drive.file}` }));
  for (const { key, file, vdmount } of drives) {
    mkdirSync(key, { recursive: true });
    await mount([...vdmount, '--name', file, environment[key]], key);
  }
  console.log(`\nThe same machine in VirtualBox:\n${virtualBoxCommands(environment, drives).join('\n')}\n`);

  if (values['mount-only']) {
    console.log('Mounted until Ctrl-C. Shut the machine down first.');
    return untilInterrupted();
  }
  const attached = drives.flatMap(({ path, qemu }) => ['-drive', `file=${path},${qemu}`]);
  await run([...QEMU, '-m', environment.memoryMiB, ...attached, ...qemuOptions]);
});
