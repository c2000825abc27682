// Boots a machine from a disk on a web server, through a VDI file that exists nowhere.
import { mkdirSync, writeFileSync } from 'node:fs';
import { makeBootable, NOTE_OFFSET, noteAfter, QEMU } from '../examples/support/guest.js';
import { mount, run, script, temporaryFolder } from '../examples/support/script.js';
import { serveHttp } from '../examples/support/servers.js';

const DISK_SIZE = 16 * 2 ** 20;
const BASE = 'archive/object.raw';

const say = (text) => console.log(`\n# ${text}`);
const words = (line) => line.split(' ');

function check(holds, otherwise) {
  if (!holds) throw new Error(otherwise);
}

await script(async () => {
  process.chdir(temporaryFolder());
  mkdirSync('archive');
  writeFileSync(BASE, makeBootable(Buffer.alloc(DISK_SIZE), 'the demo disk'));
  const url = `${await serveHttp('archive')}object.raw`;
  say(`nginx serves a small bootable disk as ${url}`);
  const hash = await run(['sha256sum', BASE]);

  say('Put an overlay on it, and mount the two as one VDI file.');
  await run(words(`qemu-img create -f qcow2 -b ${url} -F raw writeback.cow`));
  await run(words('mkdir mountDir'));
  await mount(
    words('--in qemu writeback.cow --out vdi --cache writethrough --inopts qemuwritable=true'),
    'mountDir',
  );
  await run(words('ls -l mountDir'));

  say('Boot from that file. The guest counts its boots on the disk, and powers off.');
  await run([...QEMU, '-drive', 'file=mountDir/object.raw.vdi,format=vdi']);

  say('Unmount, and let QEMU judge the overlay.');
  await run(words('vdmount unmount mountDir'));
  await run(words('qemu-img check writeback.cow'));
  const dump = await run(['qemu-io', '-r', '-c', `read -v ${NOTE_OFFSET} 16`, 'writeback.cow']);
  const note = Buffer.from(dump.match(/ [\da-f]{2}(?= )/g).map((byte) => parseInt(byte, 16)));
  check(note.includes(noteAfter(1)), "the guest's write is not in the overlay");
  check((await run(['sha256sum', BASE])) === hash, 'the base has changed');

  say(`The guest's write, "${noteAfter(1)}", is in the overlay. The base's hash is unchanged.`);
});
