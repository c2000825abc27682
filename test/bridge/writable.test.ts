import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openImage } from '../../src/index.js';
import { openBridgedWritable } from '../../src/open/bridge/writable.js';
import { Session } from '../../src/open/session.js';
import { diskLike, expectBytes, expectDisk, noise, readRange } from '../support/data.js';
import { nbdkit, qemuNbd } from '../support/nbd.js';
import { attempt, qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { cloop, convert, KINDS, luks, MiB, PASSPHRASE, readWithQemu, secret } from './images.js';
import { scribble } from './scribble.js';

const bytes = diskLike(2 * MiB).fill(0, MiB);

async function open(name, options = {}) {
  const session = new Session(options);
  onTestFinished(() => session.close().catch(() => {}));
  const { disk } = await session.guard(() => openBridgedWritable(session, name, options));
  return { disk, close: () => session.close() };
}

test.each([
  ['vdi', ''],
  ['vmdk', 'subformat=monolithicSparse'],
  ['vmdk', 'subformat=twoGbMaxExtentSparse'],
  ['vmdk', 'subformat=monolithicFlat'],
  ['vpc', 'force_size=on'],
  ['vpc', 'force_size=on,subformat=fixed'],
  ['vhdx', 'block_size=1M'],
  ['qcow', ''],
  ['qed', ''],
  ['parallels', ''],
  KINDS['qcow2 with AES'],
])('%s %s is written in place', async (driver, options) => {
  const at = scratch();
  const key = await convert(at, bytes, 'image', driver, options);
  const format = options.includes('fixed') ? 'vhd' : undefined;
  const expected = await scribble(at('image'), bytes, { ...key, format });
  expectBytes(await readWithQemu(at, at('image'), driver, options.includes('key')), expected);
});

test('LUKS is written in place, after one prompt', async () => {
  const at = scratch();
  await luks(at, bytes, 'image');
  const askKey = vi.fn(async () => PASSPHRASE);
  const expected = await scribble(at('image'), bytes, { askKey });
  expectBytes(await readWithQemu(at, at('image'), 'luks', true), expected);
  expect(askKey).toHaveBeenCalledOnce();
});

test.each([
  ['vmdk', 'vmdk'],
  ['qed', 'raw'],
])('a %s child is written, and its parent is not', async (driver, parent) => {
  const at = scratch();
  await convert(at, bytes, 'base', parent);
  const before = readFileSync(at('base'));
  await qemuImg('create', '-f', driver, '-b', 'base', '-F', parent, at('top'));
  const expected = await scribble(at('top'), bytes);
  expectBytes(await readWithQemu(at, at('top'), driver), expected);
  expectBytes(readFileSync(at('base')), before);
});

test.each([
  ['qed', 'cluster_size=64k'],
  ['qed', 'cluster_size=4k'],
  ['qcow', 'encryption=off'],
  ['vmdk', 'zeroed_grain=on'],
  ['vmdk', 'zeroed_grain=off'],
  ['qcow2', KINDS['qcow2 with AES'][1]],
  ['qcow2', `compat=0.10,${KINDS['qcow2 with AES'][1]}`],
])('writes into what a %s child (%s) has zeroed do not bring its parent back', async (driver, options) => {
  const at = scratch();
  await convert(at, noise(2 * MiB), 'base', 'vmdk');
  const key = options.includes('key') ? { keyFile: at('key') } : {};
  await qemuImg('create', ...secret(), '-f', driver, '-o', options, '-b', 'base', '-F', 'vmdk', at('top'));
  const { disk, close } = await open(at('top'), key);
  await disk.zero(100, 2 * MiB - 200);
  await close();
  const expected = await scribble(at('top'), noise(2 * MiB).fill(0, 100, 2 * MiB - 100), key);
  expectBytes(await readWithQemu(at, at('top'), driver, options.includes('key')), expected);
});

test('the old cipher gets the form of the passphrase that is right, and refuses a wrong one', async () => {
  const at = scratch();
  const key = await convert(at, bytes, 'image', ...KINDS['qcow2 with AES']);
  writeFileSync(key.keyFile, ` ${PASSPHRASE}\n`);
  expectBytes(await scribble(at('image'), bytes, key), await readWithQemu(at, at('image'), 'qcow2', true));
  await expect(openImage(at('image'), { askKey: async () => 'wrong' })).rejects.toThrow(
    'passphrase is wrong',
  );

  await convert(at, noise(MiB), 'noise', ...KINDS['qcow2 with AES']);
  const { message } = await openImage(at('noise'), key).catch((error) => error);
  const image = await openImage(/'(json:.*)'/.exec(message)[1], key);
  expectBytes(await readRange(image, 0, MiB).finally(() => image.close()), noise(MiB));
});

test('zeroing what is empty takes no space', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'vdi', at('image'), '8G');
  const before = statSync(at('image')).size;
  const { disk, close } = await open(at('image'));
  await disk.zero(0, disk.size);
  await close();
  expect(statSync(at('image')).size).toBe(before);
});

test('locks hold both ways', async () => {
  const at = scratch();
  await convert(at, bytes, 'image', 'vdi');
  const writer = await open(at('image'));
  expect((await attempt('qemu-io', ['-c', 'write 0 512', at('image')])).stderr).toContain('lock');
  await expect(open(at('image'))).rejects.toMatchObject({ code: 'EBUSY' });
  await expect(openImage(at('image'))).rejects.toMatchObject({ code: 'EBUSY' });
  await writer.close();
  await qemuNbd(at('socket'), ['-r', at('image')]);
  await expect(open(at('image'))).rejects.toMatchObject({ code: 'EBUSY' });
});

test('what QEMU cannot write, or would get wrong, is refused', async () => {
  const at = scratch();
  writeFileSync(at('cloop'), cloop(bytes));
  await expect(open(at('cloop'))).rejects.toThrow('cloop images cannot be written in place; use --overlay');
  await convert(at, bytes, 'stream', 'vmdk', 'subformat=streamOptimized');
  await expect(open(at('stream'))).rejects.toThrow('streamOptimized');
  await expect(open(`fat:${at()}`)).rejects.toThrow('cannot be written');
  await convert(at, bytes, 'flat.vmdk', 'vmdk', 'subformat=monolithicFlat');
  writeFileSync(at('flat.vmdk'), readFileSync(at('flat.vmdk'), 'utf8').replace(/^RW/m, 'RW 2048 ZERO\nRW'));
  await expect(open(at('flat.vmdk'))).rejects.toThrow('use --overlay');
});

test('an extent outside the folder is not written, however the descriptor hides it', async () => {
  const at = scratch();
  mkdirSync(at('vm'));
  writeFileSync(at('private'), bytes);
  await convert(at, bytes, 'vm/disk.vmdk', 'vmdk', 'subformat=monolithicFlat');
  const descriptor = readFileSync(at('vm/disk.vmdk'), 'utf8');
  for (const line of ['RW 8 FLAT "../private" 0', 'RW\n8 FLAT\n"../private" 0']) {
    writeFileSync(at('vm/disk.vmdk'), descriptor.replace(/^RW/m, `${line}\nRW`));
    await expect(open(at('vm/disk.vmdk'))).rejects.toThrow(/private|descriptor/);
  }
});

test.each([
  ['any size of request', []],
  ['no zeroing command', ['--filter=nozero']],
  ['whole blocks only', ['--filter=blocksize-policy']],
])('an NBD export that takes %s is written', async (kind, filter) => {
  const at = scratch();
  writeFileSync(at('disk'), bytes);
  const strict = ['blocksize-minimum=4096', 'blocksize-maximum=64K', 'blocksize-error-policy=error'];
  const { url } = await nbdkit([...filter, 'file', at('disk'), ...(kind.includes('whole') ? strict : [])]);
  const expected = await scribble(url, bytes, { format: 'raw' });
  expectBytes(readFileSync(at('disk')), expected);
});

test('an NBD export must be writable, and named as raw', async () => {
  const { url } = await nbdkit(['-r', 'memory', '1M']);
  await expect(open(url)).rejects.toThrow('--in raw');
  await expect(open(url, { format: 'raw' })).rejects.toThrow('read-only');
});

test('a server may restart after a flush, but not before it', async () => {
  const at = scratch();
  writeFileSync(at('disk'), bytes);
  let server = await nbdkit(['file', at('disk')]);
  const { disk } = await open(server.url, { format: 'raw' });
  const restart = async () => {
    await server.stop('SIGKILL');
    await expect(readRange(disk, 0, 1)).rejects.toMatchObject({ code: 'EIO' });
    server = await nbdkit(['file', at('disk')], server.port);
  };
  await disk.write(noise(100), 0);
  await disk.flush();
  await restart();
  await expectDisk(disk, Buffer.concat([noise(100), bytes.subarray(100)]));
  await disk.write(noise(100), 200);
  await restart();
  for (let turn = 0; turn < 2; turn++) await expect(disk.flush()).rejects.toMatchObject({ code: 'EIO' });
  await expect(disk.write(noise(1), 0)).rejects.toMatchObject({ code: 'EIO' });
});

test('a full disk is reported as such', async () => {
  const { disk } = await open((await nbdkit(['full', '1M'])).url, { format: 'raw' });
  await expect(disk.write(noise(512), 0)).rejects.toMatchObject({ code: 'ENOSPC' });
});
