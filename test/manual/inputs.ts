// The files that a reader of the manual is taken to have.
import { readFileSync, writeFileSync } from 'node:fs';
import { makeBootable } from '../../examples/support/guest.js';
import { iso, sheet, track } from '../support/cd.js';
import { acquire } from '../support/ewf.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

export const DISK_SIZE = 3 << 20;
const PASSPHRASE = 'secret';

/** A file's bytes, or a folder's files by their paths. */
export type Input = () => Promise<Buffer | Record<string, Buffer | string>>;

/** Runs a script in a folder where `files` are, and returns the file `out` that it leaves there. */
async function madeBy(script, files) {
  const at = scratch();
  for (const [name, bytes] of Object.entries(files)) writeFileSync(at(name), bytes);
  await run('sh', ['-ec', script], { cwd: at() });
  return readFileSync(at('out'));
}

function once(make: Input): Input {
  let made;
  return () => (made ??= make());
}

/** It boots the tiny guest, and has one FAT partition, which holds LETTER.TXT. */
export const raw = once(() =>
  madeBy(
    `echo 'start=4096, size=2000, type=1' | sfdisk -q out
    mkfs.fat --offset 4096 out 1000; mcopy -i out@@2M LETTER.TXT ::`,
    { out: makeBootable(Buffer.alloc(DISK_SIZE), 'the archive'), 'LETTER.TXT': 'Dear reader\n' },
  ),
);

const fromRaw = (script) => once(async () => madeBy(script, { 'disk.raw': await raw() }));

export const qcow2 = fromRaw('qemu-img convert -O qcow2 disk.raw out');
export const xz = fromRaw('xz -0 --block-size=1MiB <disk.raw >out');
export const zip = fromRaw('zip -q - disk.raw | cat >out');
/** With the old cipher, since LUKS takes seconds to derive its key. */
export const encrypted = fromRaw(
  `qemu-img convert --object secret,id=key,data=${PASSPHRASE} -O qcow2 -o encrypt.format=aes,encrypt.key-secret=key disk.raw out`,
);
export const passphrase = async () => Buffer.from(`${PASSPHRASE}\n`);

export const e01 = once(async () => {
  const [first] = await acquire(scratch(), 'evidence', await raw(), '-S', '16MiB');
  return readFileSync(first);
});

export const cd = once(() => iso(scratch(), { 'GAME.EXE': 'MZ' }));
export const bin = async () => track(await cd());
export const cue = async () => Buffer.from(sheet('game.bin', [['MODE1/2352', 0]]));
export const floppy = once(() => madeBy('mkfs.fat -C out 360', {}));

export const discs = async () => {
  const disc = (label) => iso(scratch(), { 'SETUP.EXE': 'MZ' }, '-V', label);
  return madeBy('zip -q - disc?.iso | cat >out', {
    'disc1.iso': await disc('DISC1'),
    'disc2.iso': await disc('DISC2'),
  });
};
export const floppies = () =>
  madeBy('mkfs.fat -C disk1.img 360; mkfs.fat -C disk2.img 360; zip -q - disk?.img | cat >out', {});
