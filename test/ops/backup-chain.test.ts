// A backup is made only on the one before it, and restores the disk with its UUID.
import { copyFileSync, existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo } from '../support/run.js';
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
  ['the base', (at) => qemuIo(at('base'), 'raw', 'write 1536k 1k')],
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
  const convert = (format, ...args) => vdmount(['convert', '-O', format, ...args]);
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
