import { closeSync, openSync, readFileSync, writeSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diskLike, expectBytes } from '../support/data.js';
import { mount } from '../support/mount.js';
import { scratch } from '../support/scratch.js';
import { convert, KINDS, MiB, readWithQemu } from './images.js';

const bytes = diskLike(MiB);
const changed = Buffer.from(bytes).fill('changed', 1000, 1007);

function change(path) {
  const fd = openSync(path, 'r+');
  writeSync(fd, 'changed', 1000);
  closeSync(fd);
}

test('an encrypted image is mounted with --key-file, and written in place', async () => {
  const at = scratch();
  const { keyFile } = await convert(at, bytes, 'disk.img', ...KINDS['qcow2 with AES']);
  const mounted = await mount(['--writable', '--key-file', keyFile, at('disk.img')], at('mnt'));
  change(mounted.path('disk.dd'));
  await mounted.unmount();
  expectBytes(await readWithQemu(at, at('disk.img'), 'qcow2', true), changed);
});

test('a bridged image is the base of an overlay that QEMU opens', async () => {
  const at = scratch();
  await convert(at, bytes, 'disk.img', 'qed');
  const before = readFileSync(at('disk.img'));
  const mounted = await mount(['--overlay', at('overlay'), at('disk.img')], at('mnt'));
  change(mounted.path('disk.dd'));
  await mounted.unmount();
  expectBytes(await readWithQemu(at, at('overlay'), 'qcow2'), changed);
  expect(readFileSync(at('disk.img')).equals(before)).toBe(true);
});
