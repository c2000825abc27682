// An overlay's record of its base, through the commands that carry it over or replace it.
import {
  closeSync,
  copyFileSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Qcow2Writer } from '../../src/formats/qcow2/write/writer.js';
import { expectBytes, expectImage, noise } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { nginx } from '../support/nginx.js';
import { expectQcow2, qemuRead } from '../support/qcow2.js';
import { attempt, qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { followAdvice, writeOverlay } from './family.js';
import { vdmount, vdmountOk } from './in-process.js';

const KiB = 1024;
const MiB = 2 ** 20;
const quiet = { code: 0, stderr: '' };
const warning = (text) => ({ code: 0, stderr: expect.stringContaining(text) });
const refusal = (text) => ({ code: 1, stderr: expect.stringContaining(text) });
const opening = (path, ...flags) => vdmount(['map', ...flags, path]);
const backingFormat = async (path) =>
  JSON.parse(await qemuImg('info', '--output=json', path))['backing-filename-format'];
/** A disk of 128 MiB is not hashed whole, and no sample covers this place. */
const UNSAMPLED = MiB;

function largeBase(path) {
  writeFileSync(path, noise(64 * KiB));
  truncateSync(path, 128 * MiB);
}

function poke(path, offset) {
  const fd = openSync(path, 'r+');
  writeSync(fd, 'changed', offset);
  closeSync(fd);
}

test('--parent and rebase -u keep the offset, the limit and every input', async () => {
  const at = scratch();
  mkdirSync(at('old'));
  for (const seed of [1, 2]) writeFileSync(at(`old/${seed}.raw`), noise(MiB, seed));
  const inputs = [1, 2].map((seed) => ({ format: 'raw', files: [at(`old/${seed}.raw`)] }));
  await writeOverlay(at('top.qcow2'), { inputs, offset: 512, sizeLimit: 8 * KiB }, Buffer.from('hello'), 0);
  const model = Buffer.concat([1, 2].map((seed) => noise(MiB, seed).subarray(512, 512 + 8 * KiB)));
  model.write('hello');

  renameSync(at('old'), at('new'));
  await expectImage(at('top.qcow2'), model, { parent: [at('new/1.raw')] });
  expect(await vdmount(['rebase', '-u', '-b', 'new/1.raw', '-F', 'raw', at('top.qcow2')])).toMatchObject(
    quiet,
  );
  await expectImage(at('top.qcow2'), model);

  renameSync(at('new/1.raw'), at('first'));
  renameSync(at('new/2.raw'), at('second'));
  await expectImage(at('top.qcow2'), model, { parent: [at('first'), at('second')] });
  expect(
    await vdmount(['rebase', '-u', '-b', 'first', '--parent', at('second'), at('top.qcow2')]),
  ).toMatchObject(quiet);
  await expectImage(at('top.qcow2'), model);
  expect(await backingFormat(at('top.qcow2'))).toBe('vdmount-stack');

  await qemuImg('rebase', '-u', '-b', 'first', '-F', 'raw', at('top.qcow2'));
  expect(await opening(at('top.qcow2'))).toMatchObject(refusal('another program has dropped'));
  for (const command of [['commit'], ['rebase', '-u', '-b', 'first']])
    expect(await vdmount([...command, at('top.qcow2')])).toMatchObject(
      refusal('another program has dropped'),
    );
  const files = ['first', 'second'].map((name) => ({ format: 'raw', files: [at(name)] }));
  const stack = { inputs: files, offset: 512, sizeLimit: 8 * KiB };
  await writeOverlay(at('top.qcow2'), stack, Buffer.from('h'), 0, { acceptBase: true });
  await expectImage(at('top.qcow2'), model);
});

test('rebase -u keeps QEMU from evidence, also while that cannot be opened', async () => {
  const at = scratch();
  await acquire(at, 'case', noise(64 * KiB));
  await acquire(at, 'other', noise(64 * KiB, 2));
  await vdmountOk('create', '-b', 'case.E01', at('top.qcow2'));
  expect(await vdmount(['rebase', '-u', '-b', 'later.E01', '-F', 'ewf', at('top.qcow2')])).toMatchObject(
    warning('could not be compared'),
  );
  expect(await backingFormat(at('top.qcow2'))).toBe('vdmount-ewf');
  copyFileSync(at('other.E01'), at('later.E01'));
  expect(await opening(at('top.qcow2'))).toMatchObject(refusal('has other content'));
  copyFileSync(at('case.E01'), at('later.E01'));
  expect(await opening(at('top.qcow2'))).toMatchObject(quiet);

  const refused = await vdmount(['rebase', '-u', '-b', 'other.E01', at('top.qcow2')]);
  expect(refused).toMatchObject(refusal('other content'));
  await followAdvice(refused);
  expect(await opening(at('top.qcow2'))).toMatchObject(quiet);
  expect((await attempt('qemu-img', ['convert', at('top.qcow2'), at('out')])).stderr).toContain(
    'vdmount-ewf',
  );
});

test('rebase -u follows a base into another format, and believes no header that a guest wrote', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('inner.qcow2'), '1M');
  const model = Buffer.concat([readFileSync(at('inner.qcow2'))], MiB);
  writeFileSync(at('base.raw'), model);
  await vdmountOk('create', '-b', 'base.raw', '-F', 'raw', at('top.qcow2'));
  renameSync(at('base.raw'), at('renamed.raw'));
  await qemuImg('convert', '-f', 'raw', '-O', 'vdi', at('renamed.raw'), at('base.vdi'));
  for (const name of ['renamed.raw', 'base.vdi']) {
    expect(await vdmount(['rebase', '-u', '-b', name, at('top.qcow2')])).toMatchObject(quiet);
    await expectQcow2(at('top.qcow2'), model);
  }
});

test('the disk chosen with --disk is part of the record', async () => {
  const at = scratch();
  writeFileSync(at('a.ovf'), '<Envelope/>');
  for (const seed of [1, 2]) writeFileSync(at(`${seed}.img`), noise(64 * KiB, seed));
  await run('tar', ['-cf', at('a.ova'), '--format=ustar', '-C', at(), 'a.ovf', '1.img', '2.img']);
  await vdmountOk('create', '-b', 'a.ova', '--disk', '2', at('top.qcow2'));
  renameSync(at('a.ova'), at('b.ova'));
  expect(await vdmount(['rebase', '-u', '-b', 'b.ova', at('top.qcow2')])).toMatchObject(quiet);
  await writeOverlay(at('top.qcow2'), at('b.ova'), Buffer.alloc(5), 0, { disk: '2' });
  await expectImage(at('top.qcow2'), noise(64 * KiB, 2).fill(0, 0, 5));
  await expect(writeOverlay(at('top.qcow2'), at('b.ova'), Buffer.alloc(5), 0)).rejects.toThrow(
    'with --disk 2',
  );
});

test('a URL too long for a backing name is kept whole', async () => {
  const at = scratch();
  mkdirSync(at('www'));
  writeFileSync(at('www/base.raw'), noise(64 * KiB));
  const { url } = await nginx(at('www'));
  const long = `${url('base.raw')}?id=${'x'.repeat(3000)}`;
  await vdmountOk('create', '-o', 'extended_l2=off', '-b', long, at('top.qcow2'));
  await vdmountOk('amend', '-o', 'compat=0.10', at('top.qcow2'));
  expect(readFileSync(at('top.qcow2')).includes(long)).toBe(true);
  expect(await backingFormat(at('top.qcow2'))).toBe('vdmount-raw');
  await expectImage(at('top.qcow2'), noise(64 * KiB));
});

test.each([
  ['a raw base', 'base.raw', 'base.raw'],
  ['an image further down', 'middle.qcow2', 'base.raw'],
  ['an extent', 'base.vmdk', 'base-flat.vmdk'],
])('a change that no sample sees is noticed in %s', async (_, base, changed) => {
  const at = scratch();
  const top = at("it's on top.qcow2");
  largeBase(at('base.raw'));
  await qemuImg('create', '-f', 'qcow2', '-b', 'base.raw', '-F', 'raw', at('middle.qcow2'));
  await qemuImg('create', '-f', 'vmdk', '-o', 'subformat=monolithicFlat', at('base.vmdk'), '128M');
  await vdmountOk('create', '-b', base, top);
  for (const args of [
    ['snapshot', '-c', 's'],
    ['amend', '-o', 'refcount_bits=32'],
    ['snapshot', '-a', 's'],
  ])
    await vdmountOk(...args, top);
  await vdmountOk('resize', top, '+1M');
  expect(await opening(top)).toMatchObject(quiet);
  poke(at(changed), UNSAMPLED);
  const doubt = await opening(top);
  expect(doubt).toMatchObject(refusal('was modified or copied'));
  await followAdvice(doubt);
  expect(await opening(top)).toMatchObject(quiet);
});

test('a copy opens: if it keeps its times, is small or still has its original', async () => {
  const at = scratch();
  mkdirSync(at('a'));
  largeBase(at('a/large.raw'));
  writeFileSync(at('a/small.raw'), noise(4 * MiB));
  for (const name of ['large', 'small'])
    await vdmountOk('create', '-b', `${name}.raw`, at(`a/${name}.qcow2`));
  await run('cp', ['-a', at('a'), at('kept')]);
  await run('cp', ['-r', at('a'), at('b')]);
  expect(await vdmount(['commit', at('kept/large.qcow2')])).toMatchObject(quiet);
  expect(await vdmount(['commit', at('b/small.qcow2')])).toMatchObject(quiet);
  expect(await opening(at('b/large.qcow2'))).toMatchObject(refusal('was modified or copied'));
  expect(await vdmount(['commit', at('b/large.qcow2')])).toMatchObject(refusal('--accept-base'));
  expect(await vdmount(['commit', '--accept-base', at('b/large.qcow2')])).toMatchObject(quiet);
  expect(await opening(at('b/large.qcow2'))).toMatchObject(quiet);
  const elsewhere = () => opening(at('a/large.qcow2'), '--parent', at('b/large.raw'));
  expect(await elsewhere()).toMatchObject(quiet);
  poke(at('b/large.raw'), UNSAMPLED);
  expect(await elsewhere()).toMatchObject(refusal('has other content'));
  poke(at('a/small.raw'), 300 * KiB);
  expect(await opening(at('a/small.qcow2'))).toMatchObject(refusal('has other content'));
});

test("a format's own identity shows a change that kept the file's time", async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'vmdk', at('base.vmdk'), '128M');
  await qemuIo(at('base.vmdk'), 'vmdk', `write -P 1 ${UNSAMPLED} 1k`);
  await vdmountOk('create', '-b', 'base.vmdk', at('top.qcow2'));
  const { mtime } = statSync(at('base.vmdk'));
  await qemuIo(at('base.vmdk'), 'vmdk', `write -P 2 ${UNSAMPLED} 1k`);
  utimesSync(at('base.vmdk'), mtime, mtime);
  expect(await opening(at('top.qcow2'))).toMatchObject(refusal('was modified or copied'));
});

test('an interrupted commit can be run again, and its sibling cannot', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('base.qcow2'), '32M');
  for (const name of ['a', 'b']) {
    await vdmountOk('create', '-b', 'base.qcow2', at(name));
    await qemuIo(at(name), 'qcow2', 'write -P 1 0 64k', 'write -P 2 31M 64k');
  }
  const { write } = Qcow2Writer.prototype;
  const spy = vi
    .spyOn(Qcow2Writer.prototype, 'write')
    .mockImplementationOnce(write)
    .mockRejectedValueOnce(new Error('injected'));
  onTestFinished(() => spy.mockRestore());
  expect(await vdmount(['commit', at('a')])).toMatchObject(refusal('injected'));
  expect(await opening(at('a'))).toMatchObject(warning('a commit was interrupted'));
  expect(await vdmount(['commit', at('b')])).toMatchObject(refusal('has other content'));
  await vdmountOk('commit', at('a'));
  expect(await opening(at('a'))).toMatchObject(quiet);
  await qemuImg('compare', at('b'), at('base.qcow2'));
});

test('commit -b leaves the top quiet, and the image in between refused', async () => {
  const at = scratch();
  writeFileSync(at('base.raw'), noise(MiB));
  await vdmountOk('create', '-b', 'base.raw', at('middle.qcow2'));
  await qemuImg('create', '-f', 'qcow2', '-b', 'middle.qcow2', '-F', 'qcow2', at('top.qcow2'));
  await qemuIo(at('top.qcow2'), 'qcow2', 'write 0 1k');
  expect(await vdmount(['commit', '-b', 'base.raw', at('top.qcow2')])).toMatchObject(quiet);
  expect(await opening(at('top.qcow2'))).toMatchObject(quiet);
  expect(await opening(at('middle.qcow2'))).toMatchObject(refusal('has other content'));
});

test.each(['compat=0.10', 'cluster_size=512,refcount_bits=2', 'extended_l2=on'])(
  'commit with %s keeps what the snapshots show',
  async (options) => {
    const at = scratch();
    const top = at('top.qcow2');
    writeFileSync(at('base.raw'), noise(300 * KiB).fill(0, 128 * KiB, 192 * KiB));
    await vdmountOk('create', '-b', 'base.raw', '-o', options, top);
    const shown = new Map();
    for (const [name, write] of [
      ['first', 'write -P 1 2k 2k'],
      ['second', 'write -P 2 0 400k'],
    ]) {
      await vdmountOk('snapshot', '-c', name, top);
      shown.set(name, await qemuRead(top));
      await vdmountOk('resize', top, '+65k');
      await qemuIo(top, 'qcow2', write);
    }
    const content = await qemuRead(top);
    expect(await vdmount(['commit', top])).toMatchObject(quiet);
    await expectQcow2(top, content);
    expectBytes(readFileSync(at('base.raw')), content);
    for (const [name, bytes] of shown) {
      expectBytes((await qemuRead(top, '-l', name)).subarray(0, bytes.length), bytes);
      await expectImage(top, bytes, { snapshot: name });
    }
  },
);

test('commit gives advice that works for a base whose format is not recorded', async () => {
  const at = scratch();
  writeFileSync(at('base.raw'), noise(64 * KiB));
  await vdmountOk('create', '-u', '-b', 'base.raw', at('top.qcow2'), '64k');
  expect(await vdmount(['commit', at('top.qcow2')])).toMatchObject(
    refusal(`vdmount rebase -u -F raw ${at('top.qcow2')}`),
  );
  expect(await vdmount(['rebase', '-u', at('top.qcow2')])).toMatchObject({ code: 2 });
  await vdmountOk('rebase', '-u', '-F', 'raw', at('top.qcow2'));
  await vdmountOk('commit', at('top.qcow2'));
});

test('info warns of a base that has changed', async () => {
  const at = scratch();
  writeFileSync(at('base.raw'), noise(MiB));
  await vdmountOk('create', '-b', 'base.raw', at('top.qcow2'));
  expect(await vdmount(['info', at('top.qcow2')])).toMatchObject(quiet);
  poke(at('base.raw'), 0);
  expect(await vdmount(['info', at('top.qcow2')])).toMatchObject(warning('has other content'));
});
