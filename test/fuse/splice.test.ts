// Large reads of plainly stored bytes, which go from the file to the kernel through a pipe.
import fs from 'node:fs';
import { open } from 'node:fs/promises';
import { expect, onTestFinished, test } from 'vitest';
import { allocate } from '../../src/disk/buffers.js';
import { readOnly } from '../../src/disk/compose.js';
import { nativeIo } from '../../src/native/io.js';
import { expectBytes, noise, random } from '../support/data.js';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo, run, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const MiB = 2 ** 20;
const SIZE = 8 * MiB;

async function mounted(at, ...args) {
  await mount(args, at('mnt'));
  const { pid, files, writable } = JSON.parse((await vdmount(['status', '--json', at('mnt')])).stdout);
  const file = await open(at('mnt', files[0]), (writable ? fs.constants.O_RDWR : 0) | fs.constants.O_DIRECT);
  onTestFinished(() => file.close());
  return {
    file,
    read: async (offset, length) => (await file.read(Buffer.alloc(length), 0, length, offset)).buffer,
    copiedByServer: () => Number(/rchar: (\d+)/.exec(fs.readFileSync(`/proc/${pid}/io`, 'utf8'))[1]),
  };
}

test.each([
  ['raw', []],
  ['vdi', []],
  ['raw', ['--writable']],
  ['vdi', ['--writable']],
  ['vhd', ['--writable']],
])('a chain is spliced into the %s view %j, at any offset', async (view, flags) => {
  const [at, next, bytes] = [scratch(), random(3), noise(SIZE)];
  fs.writeFileSync(at('base.raw'), bytes);
  await qemuImg('create', '-f', 'qcow2', '-b', 'base.raw', '-F', 'raw', at('top.qcow2'));
  await qemuIo(at('top.qcow2'), 'qcow2', 'write -P 7 3M 64k', 'write -P 8 1M 700k');
  bytes.fill(7, 3 * MiB, 3 * MiB + 65536).fill(8, MiB, MiB + 700 * 1024);
  const { file, read, copiedByServer } = await mounted(at, ...flags, '--out', view, at('top.qcow2'));
  const start = view === 'vdi' ? (await file.stat()).size - SIZE : 0;
  expectBytes(await read(start, SIZE), bytes);
  const before = copiedByServer();
  for (let turn = 0; turn < 40; turn++) {
    const [offset, length] = [next(SIZE - MiB), MiB / 2 + next(MiB / 4)];
    expectBytes(await read(start + offset, length), bytes.subarray(offset, offset + length));
  }
  expect(copiedByServer() - before).toBeLessThan(2 * MiB);
  // Short reads, which are copied, across the border between two files.
  for (const length of [2, 4096, 65535, 65536])
    expectBytes(await read(start + MiB - 1, length), bytes.subarray(MiB - 1, MiB - 1 + length));
});

test('a read never shows a cluster that was freed and given to another place', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('disk.qcow2'), SIZE);
  const { file, read } = await mounted(at, '--writable', at('disk.qcow2'));
  const LENGTH = MiB / 2;
  let [moving, reads] = [true, 0];
  async function move() {
    for (let turn = 0; turn < 40; turn++) {
      const place = turn % 2;
      await file.write(Buffer.alloc(LENGTH, place + 1), 0, LENGTH, place * MiB);
      await run('fallocate', ['--punch-hole', '-o', place * MiB, '-l', LENGTH, at('mnt/disk.dd')]);
      await file.datasync();
    }
  }
  async function watch() {
    for (; moving; reads++) expect((await read(0, LENGTH)).includes(2)).toBe(false);
  }
  await Promise.all([move().finally(() => (moving = false)), watch(), watch()]);
  expect(reads).toBeGreaterThan(40);
});

test('a file that was cut under the mount gives an error, and later reads are right', async () => {
  const at = scratch();
  fs.writeFileSync(at('base.raw'), noise(SIZE));
  const { read } = await mounted(at, '--ephemeral', at('base.raw'));
  await read(0, SIZE);
  fs.truncateSync(at('base.raw'), 4 * MiB + 100);
  await expect(read(4 * MiB - 65536, MiB / 2)).rejects.toMatchObject({ code: 'EIO' });
  await expect(read(4 * MiB, 4096)).rejects.toMatchObject({ code: 'EIO' });
  expectBytes(await read(0, 4 * MiB), noise(4 * MiB));
});

test('a copy of a disk that reads in its own way is not found in files', () => {
  const disk = readOnly({ size: 1, findInFiles: () => true });
  expect([disk.findInFiles(0, 1, []), { ...disk }.findInFiles]).toEqual([true, undefined]);
});

test('large buffers start on a page', () => {
  for (const length of [65536, MiB + 1]) {
    const buffer = allocate(length);
    expect([buffer.length, nativeIo.bytesToBoundary(buffer, 4096)]).toEqual([length, 0]);
  }
});
