// Makes a small archive. Images rest in store/, and export/ holds what is published, mostly as symlinks.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { makeBootable } from '../support/guest.js';
import { run, temporaryFolder } from '../support/script.js';

const DISK_SIZE = 16 * 2 ** 20;
const FLOPPY_KIB = 1440;

export async function makeSample(archive) {
  const [store, published] = ['store', 'export'].map((name) => join(archive, name));
  for (const folder of [store, published]) mkdirSync(folder, { recursive: true });
  const make = (...command) => run(command, { echo: false });

  // The system disk is a chain, as when software was installed on a shared base.
  writeFileSync(join(store, '0001'), makeBootable(Buffer.alloc(DISK_SIZE), 'the sample system'), {
    flag: 'wx',
  });
  symlinkSync('../store/0001', join(published, 'base.raw'));
  await make(
    'qemu-img',
    'create',
    '-f',
    'qcow2',
    '-b',
    'base.raw',
    '-F',
    'raw',
    join(published, 'sample-pc.qcow2'),
  );

  const content = temporaryFolder();
  writeFileSync(join(content, 'readme.txt'), 'A sample object.\r\n');
  await make('genisoimage', '-V', 'ENCYCLOPEDIA', '-o', join(store, '0002'), content);
  symlinkSync('../store/0002', join(published, 'encyclopedia.iso'));

  await make('mkfs.fat', '-n', 'LETTERS', '-C', join(store, '0003'), FLOPPY_KIB);
  symlinkSync('../store/0003', join(published, 'letters.img'));
}
