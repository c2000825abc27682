// A backup is made only on the one before it, and restores the disk with its UUID.
import { copyFileSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { backupMarkOf } from '../../src/formats/qcow2/metadata/backup-marks.js';
import { encodeHeader, readHeader } from '../../src/formats/qcow2/metadata/header.js';
import { openFile } from '../../src/sources/file/file.js';
import { openLive } from '../live/guest.js';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmount, vdmountOk } from './in-process.js';

const quiet = { code: 0, stderr: '' };
const refusal = (text) => ({ code: 1, stderr: expect.stringContaining(text) });

/** A disk with a bitmap and a full backup. The writes lie where no sample does. */
async function backedUp(at, name = 'disk', ...creation) {
  const path = at(name);
  let writes = 0;
  const write = () => qemuIo(path, 'qcow2', `write -P ${++writes} ${1024 + 64 * writes}k 1k`);
  async function backup(target, previous) {
    const result = await vdmount([
      'backup',
      '--bitmap',
      'b',
      ...(previous ? ['-b', previous] : []),
      path,
      at(target),
    ]);
    if (result.code === 0) await qemuImg('compare', path, at(target));
    else expect(existsSync(at(target))).toBe(false);
    return result;
  }
  await vdmountOk('create', ...creation, path, '64M');
  await vdmountOk('bitmap', '--add', path, 'b');
  await write();
  expect(await backup(`${name}.0`)).toMatchObject(quiet);
  return { path, write, backup };
}

test("a skipped backup and another disk's are refused, and cost nothing", async () => {
  const at = scratch();
  const { write, backup } = await backedUp(at);
  await backedUp(at, 'other');
  await write();
  expect(await backup('disk.1', 'disk.0')).toMatchObject(quiet);
  await write();
  expect(await backup('disk.2', 'disk.0')).toMatchObject(refusal('another has been made since'));
  expect(await backup('disk.2', 'other.0')).toMatchObject(refusal('made of another disk'));
  expect(await backup('disk.2', 'disk.1')).toMatchObject(quiet);
});

test('a backup with no token is compared, and so is one that a kill kept the image from noting', async () => {
  const at = scratch();
  const { path, write, backup } = await backedUp(at);
  await qemuImg('convert', '-O', 'qcow2', at('disk.0'), at('plain'));
  await write();
  copyFileSync(path, at('before'));
  expect(await backup('disk.1', 'plain')).toMatchObject(quiet);
  expect(await backup('disk.2', 'plain')).toMatchObject(refusal('differ at byte 1179648'));
  copyFileSync(at('before'), path);
  expect(await backup('disk.2', 'disk.1')).toMatchObject(quiet);
});

test.each([
  ['the backup', (at) => qemuIo(at('disk.0'), 'qcow2', 'write 1536k 1k')],
  [
    'the base, which is then accepted,',
    async (at) => {
      await qemuIo(at('base'), 'raw', 'write 1536k 1k');
      await vdmountOk('rebase', '-u', '--accept-base', at('disk'));
    },
  ],
  [
    'the disk, with its bitmap then cleared',
    async (at) => {
      await qemuIo(at('disk'), 'qcow2', 'write 1536k 1k');
      await vdmountOk('bitmap', '--clear', at('disk'), 'b');
    },
  ],
])('a write to %s is found though the tokens agree', async (_, change) => {
  const at = scratch();
  await qemuImg('create', at('base'), '64M');
  const { backup } = await backedUp(at, 'disk', '-b', 'base');
  await change(at);
  expect(await backup('disk.1', 'disk.0')).toMatchObject(refusal('differ at byte 1572864'));
});

async function headerOf(path) {
  const file = await openFile(path);
  return (await readHeader(file).finally(() => file.close())).header;
}

/** Whether the next backup may go by the bitmap alone. */
const isTrusted = async (path, bitmap = 'b') => backupMarkOf(await headerOf(path), bitmap).sealed === true;

async function writeWithVdmount(path) {
  const { disk, close } = await openLive(path);
  await disk.write(Buffer.from('new'), 1536 * 1024);
  await close();
}

const writeWithQemu = (path) => qemuIo(path, 'qcow2', 'write 1536k 1k');
const qemuBitmap = (path, ...actions) => qemuImg('bitmap', ...actions, path, 'b');

/** QEMU opens the image read-only at first, as it does a base that it later commits into. */
function clearAfterReopening(path) {
  const node = { driver: 'qcow2', 'node-name': 'disk', file: 'file' };
  const commands = [
    { execute: 'qmp_capabilities' },
    { execute: 'blockdev-add', arguments: { driver: 'file', 'node-name': 'file', filename: path } },
    { execute: 'blockdev-add', arguments: { ...node, 'read-only': true } },
    { execute: 'blockdev-reopen', arguments: { options: [node] } },
    { execute: 'block-dirty-bitmap-clear', arguments: { node: 'disk', name: 'b' } },
    { execute: 'quit' },
  ];
  const input = commands.map((command) => JSON.stringify(command)).join('\n');
  return run('qemu-storage-daemon', ['--chardev', 'stdio,id=qmp', '--monitor', 'chardev=qmp'], { input });
}

test.each([
  ['QEMU clears what vdmount wrote', writeWithVdmount, (path) => qemuBitmap(path, '--clear')],
  ['QEMU clears what it wrote', writeWithQemu, (path) => qemuBitmap(path, '--clear')],
  ['QEMU clears after reopening', writeWithVdmount, clearAfterReopening],
  ['QEMU adds the bitmap anew', writeWithQemu, (path) => qemuBitmap(path, '--remove', '--add')],
  [
    'QEMU disables the bitmap for a while',
    (path) => qemuBitmap(path, '--disable').then(() => writeWithQemu(path)),
    (path) => qemuBitmap(path, '--enable'),
  ],
])('a change is found that the bitmap has lost: %s', async (_, write, lose) => {
  const at = scratch();
  const { path, backup } = await backedUp(at);
  await write(path);
  await lose(path);
  expect(await backup('disk.1', 'disk.0')).toMatchObject(refusal('differ at byte 1572864'));
});

test("vdmount's own work keeps a bitmap trusted, and so does reading by QEMU", async () => {
  const at = scratch();
  const { path } = await backedUp(at);
  await writeWithVdmount(path);
  await vdmountOk('snapshot', '-c', 'kept', path);
  await vdmountOk('bitmap', '--add', path, 'other');
  await vdmountOk('resize', path, '+1M');
  await vdmountOk('check', '-r', 'all', path);
  await qemuImg('check', path);
  expect(await isTrusted(path)).toBe(true);
});

test.each([
  ['an image', (path, work) => work(path)],
  [
    'a mount',
    async (path, work) => {
      const mounted = await mount(['--writable', path], `${path}.mnt`);
      await work(`${path}.mnt`);
      await mounted.unmount();
    },
  ],
])("after QEMU's writes, a backup of %s restores trust in its own bitmap only", async (_, using) => {
  const at = scratch();
  const { path, write } = await backedUp(at);
  await vdmountOk('bitmap', '--add', path, 'other');
  await vdmountOk('backup', '--bitmap', 'other', path, at('other.0'));
  expect([await isTrusted(path), await isTrusted(path, 'other')]).toEqual([true, true]);
  await write();
  await using(path, async (image) => {
    await vdmountOk('backup', '--bitmap', 'b', '-b', 'disk.0', image, at('disk.1'));
    await vdmountOk('bitmap', '--add', image, 'third');
  });
  await qemuImg('compare', path, at('disk.1'));
  expect([await isTrusted(path), await isTrusted(path, 'other')]).toEqual([true, false]);
});

test('a header that an older vdmount has written, which drops fillers, is not trusted', async () => {
  const at = scratch();
  const { path, backup } = await backedUp(at);
  const header = await headerOf(path);
  const extensions = header.extensions.filter(({ type }) => type !== 0x76646d66);
  writeFileSync(path, encodeHeader({ ...header, extensions }), { flag: 'r+' });
  expect(await isTrusted(path)).toBe(false);
  expect(await backup('disk.1', 'disk.0')).toMatchObject(quiet);
  expect(await isTrusted(path)).toBe(true);
});

test('a chain goes on from a backup that the last one was committed into', async () => {
  const at = scratch();
  const { write, backup } = await backedUp(at);
  await write();
  await backup('disk.1', 'disk.0');
  await vdmountOk('commit', at('disk.1'));
  await write();
  expect(await backup('disk.2', 'disk.0')).toMatchObject(quiet);
});

test('a restored disk has its UUID, and no other copy has it unannounced', async () => {
  const at = scratch();
  const { path } = await backedUp(at);
  async function uuidOf(image) {
    const mounted = await mount(['--name', 'd.dd', image], at('mnt'));
    const [, uuid] = /UUID: (.*)/.exec(readFileSync(mounted.path('d.info'), 'utf8'));
    await mounted.unmount();
    return uuid;
  }
  const convert = (format, ...args) => vdmount(['convert', '--force', '-O', format, ...args]);
  const uuid = await uuidOf(path);
  const announced = { code: 0, stderr: expect.stringContaining(`gets the UUID ${uuid}`) };
  expect(await convert('qcow2', at('disk.0'), at('elsewhere'))).toMatchObject(announced);
  expect(await uuidOf(at('elsewhere'))).toBe(uuid);
  expect(await convert('qcow2', at('disk.0'), path)).toMatchObject(quiet);
  expect(readFileSync(path).includes(uuid)).toBe(true);
  for (const args of [['--new-uuid', at('disk.0')], [at('elsewhere')]]) {
    expect(await convert('qcow2', ...args, at('clone'))).toMatchObject(quiet);
    expect(readFileSync(at('clone')).includes(uuid)).toBe(false);
  }
  for (const format of ['vdi', 'vmdk', 'vhd']) {
    expect(await convert(format, at('disk.0'), at(format))).toMatchObject(announced);
    expect(await vdmountOk('info', at(format))).toContain(uuid);
  }
});
