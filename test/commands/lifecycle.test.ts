import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { commit } from '../../src/commands/edit/commit.js';
import { diskLike, expectBytes, expectImage, noise } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { expectQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmount, vdmountOk } from './in-process.js';

const KiB = 1024;
const MiB = 2 ** 20;
const info = async (path) => JSON.parse(await qemuImg('info', '--output=json', path));
const refusal = (text, code = 1) => ({ code, stderr: expect.stringContaining(text) });

async function usedOverlay(at, options = 'compat=1.1', size = []) {
  const path = await overlayOn(at, noise(2 * MiB), options, size);
  await qemuIo(path, 'qcow2', 'write -P 1 10k 200k', 'write -z 512k 128k', 'write -P 2 1500k 1k');
  return { path, content: await qemuRead(path) };
}

test('commit grows a raw base, fills it, and empties the overlay', async () => {
  const at = scratch();
  const { path, content } = await usedOverlay(at, 'compat=1.1', ['3M']);
  expect(await vdmountOk('commit', path)).toBe('Image committed.\n');
  expectBytes(readFileSync(at('base.raw')), content);
  await expectQcow2(path, content);
  expect(statSync(path).size).toBeLessThanOrEqual(6 * 64 * KiB);
});

test('commit -b goes past an image in between, and keeps both', async () => {
  const at = scratch();
  const { path: middle } = await usedOverlay(at, 'compat=1.1', ['1800k']);
  await qemuImg('create', '-f', 'qcow2', '-b', 'top.qcow2', '-F', 'qcow2', at('upper.qcow2'), '2M');
  await qemuIo(at('upper.qcow2'), 'qcow2', 'write -P 3 100k 500k');
  const [content, before] = [await qemuRead(at('upper.qcow2')), readFileSync(middle)];
  await vdmountOk('commit', '-b', 'base.raw', at('upper.qcow2'));
  expectBytes(readFileSync(at('base.raw')), content);
  expectBytes(readFileSync(middle), before);
  await expectQcow2(at('upper.qcow2'), content);
});

test('an overlay on evidence is not committed, but can be made to stand alone', async () => {
  const at = scratch();
  const model = diskLike(MiB);
  await acquire(at, 'case', model);
  const mounted = await mount(['--overlay', at('top.qcow2'), at('case.E01')], at('mnt'));
  await qemuIo(mounted.path('case.dd'), 'raw', 'write -P 4 1k 1k');
  for (const args of [['commit'], ['snapshot', '-c', 'x'], ['check'], ['rebase', '-b', '']]) {
    expect(await vdmount([...args, at('top.qcow2')])).toMatchObject(refusal(`vdmount ${at('mnt')}`));
  }
  await mounted.unmount();
  expect(await vdmount(['commit', at('top.qcow2')])).toMatchObject(
    refusal('evidence is never changed; use vdmount convert'),
  );
  await vdmountOk('rebase', '-b', '', at('top.qcow2'));
  await expectQcow2(at('top.qcow2'), model.fill(4, KiB, 2 * KiB));
});

test('rebase copies whole clusters, and only those that differ', async () => {
  const at = scratch();
  const { path, content } = await usedOverlay(at);
  writeFileSync(
    at('new.raw'),
    noise(2 * MiB)
      .fill(9, 100 * KiB, 101 * KiB)
      .fill(9, MiB + 5, MiB + 6),
  );
  const stored = async () =>
    JSON.parse(await qemuImg('map', '--output=json', path))
      .filter(({ depth, data }) => depth === 0 && data)
      .map(({ start, length }) => [start, length]);
  const before = await stored();
  await vdmountOk('rebase', '-b', 'new.raw', '-F', 'raw', path);
  expect(await stored()).toEqual(before.toSpliced(1, 0, [MiB, 64 * KiB]));
  expect(await info(path)).toMatchObject({ 'backing-filename': 'new.raw', 'backing-filename-format': 'raw' });
  await expectQcow2(path, content);
});

test('rebase -u needs neither base, and a loop is refused', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', '-u', '-b', 'gone', '-F', 'raw', at('top.qcow2'), '1M');
  await vdmountOk('rebase', '-u', '-b', 'not yet.vhd', '-F', 'vhd', at('top.qcow2'));
  expect(await info(at('top.qcow2'))).toMatchObject({
    'backing-filename': 'not yet.vhd',
    'backing-filename-format': 'vpc',
  });
  expect(await vdmount(['rebase', '-u', '-b', 'top.qcow2', at('top.qcow2')])).toMatchObject(
    refusal('its own base'),
  );
});

test.each(['compat=0.10', 'extended_l2=on', 'cluster_size=512'])(
  'resize with %s never brings old bytes back',
  async (options) => {
    const at = scratch();
    const { path, content } = await usedOverlay(at, options);
    expect(await vdmount(['resize', path, '-1M'])).toMatchObject(refusal('--shrink'));
    await vdmountOk('resize', '--shrink', path, '101k');
    await expectQcow2(path, content.subarray(0, 101 * KiB));
    await vdmountOk('resize', path, '+3M');
    await expectQcow2(path, Buffer.concat([content.subarray(0, 101 * KiB)], 3 * MiB + 101 * KiB));
  },
);

test('resizes raw images and data files', async () => {
  const at = scratch();
  writeFileSync(at('disk.raw'), noise(1000));
  await vdmountOk('resize', at('disk.raw'), '1.5k');
  expectBytes(readFileSync(at('disk.raw')), Buffer.concat([noise(1000)], 1536));
  await qemuImg(
    'create',
    '-f',
    'qcow2',
    '-o',
    `data_file=${at('data')},data_file_raw=on`,
    at('d.qcow2'),
    '1M',
  );
  await qemuIo(at('d.qcow2'), 'qcow2', 'write -P 1 0 1M');
  await vdmountOk('resize', '--shrink', at('d.qcow2'), '100k');
  await vdmountOk('resize', at('d.qcow2'), '2M');
  await expectQcow2(at('d.qcow2'), Buffer.alloc(2 * MiB).fill(1, 0, 100 * KiB));
  expectBytes(readFileSync(at('data')), Buffer.alloc(2 * MiB).fill(1, 0, 100 * KiB));
});

test('amend goes to version 2 and back, with zero clusters in a snapshot', async () => {
  const at = scratch();
  const { path, content } = await usedOverlay(at);
  await vdmountOk('snapshot', '-c', 'first', path);
  await vdmountOk('amend', '-o', 'compat=0.10', path);
  expect((await info(path))['format-specific'].data.compat).toBe('0.10');
  await expectQcow2(path, content);
  expectBytes(await qemuRead(path, '-l', 'first'), content);
  expect(await vdmount(['amend', '-o', 'lazy_refcounts=on', path])).toMatchObject(refusal('need compat=1.1'));
  await vdmountOk('amend', '-o', 'compat=1.1,lazy_refcounts=on,refcount_bits=4', path);
  expect((await info(path))['format-specific'].data).toMatchObject({
    compat: '1.1',
    'lazy-refcounts': true,
    'refcount-bits': 4,
  });
  await expectQcow2(path, content);
});

test('lists snapshots as qemu-img does, and a failed one changes nothing', async () => {
  const at = scratch();
  const { path, content } = await usedOverlay(at, 'refcount_bits=2');
  await vdmountOk('snapshot', '-c', 'ours é', path);
  await qemuImg('snapshot', '-c', 'theirs', path);
  const words = (text) =>
    text
      .replace('ICOUNT', '')
      // QEMU 10 joins the words of a heading, and gives the hours four digits.
      .replaceAll('VM_', 'VM ')
      .replaceAll('0000:', '00:')
      .split('\n')
      .map((line) =>
        line
          .split(/\s+/)
          .filter(Boolean)
          .slice(0, line.includes('ours') ? 8 : 7),
      );
  expect(words(await vdmountOk('snapshot', '-l', path))).toEqual(
    words(await qemuImg('snapshot', '-l', path)),
  );
  expect(await vdmount(['snapshot', '-c', 'too many', path])).toMatchObject(refusal('refcount does not fit'));
  expect(await vdmount(['snapshot', '-c', 'a', '-d', 'b', path])).toMatchObject({ code: 2 });
  await expectQcow2(path, content);
  await expectImage(path, content, { snapshot: 'ours é' });
});

test.each(['compat=0.10', 'compat=1.1'])(
  'rebase with %s hides a new base where the old one was shorter, or absent',
  async (options) => {
    const at = scratch();
    const { path, content } = await usedOverlay(at, options, [4 * MiB + 512]);
    writeFileSync(at('new.raw'), noise(5 * MiB, 2));
    for (const base of ['new.raw', '', 'new.raw']) {
      await vdmountOk('rebase', '-b', base, path);
      await expectQcow2(path, content);
    }
    await qemuImg('create', '-f', 'qcow2', '-o', options, path, '1M');
    await vdmountOk('rebase', '-b', 'new.raw', path);
    await expectQcow2(path, Buffer.alloc(MiB));
  },
);

test('commit into a smaller qcow2 whose tables it moves', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('base.qcow2'), '16M');
  await qemuImg('create', '-f', 'qcow2', '-b', 'base.qcow2', '-F', 'qcow2', at('top.qcow2'), '32M');
  await qemuIo(at('top.qcow2'), 'qcow2', 'write -P 255 0 12M');
  await commit(at('top.qcow2'));
  await expectQcow2(at('base.qcow2'), Buffer.alloc(32 * MiB).fill(255, 0, 12 * MiB));
});

test('rebase refuses a base that is built on the image, even with -U', async () => {
  const at = scratch();
  const { path, content } = await usedOverlay(at);
  await vdmountOk('create', '-b', 'top.qcow2', at('upper.qcow2'));
  expect(await vdmount(['rebase', '-U', '-b', 'upper.qcow2', path])).toMatchObject(refusal('is built on it'));
  await expectQcow2(path, content);
});

test('commit keeps what was written past the odd end of its base', async () => {
  const at = scratch();
  writeFileSync(at('base.raw'), noise(1000));
  await vdmountOk('create', '-b', 'base.raw', at('middle.qcow2'));
  await vdmountOk('create', '-b', 'middle.qcow2', at('top.qcow2'), 1024);
  await qemuIo(at('top.qcow2'), 'qcow2', 'write -P 7 990 34');
  await vdmountOk('commit', at('top.qcow2'));
  const content = Buffer.alloc(1024, 7).fill(noise(990), 0, 990);
  await expectImage(at('top.qcow2'), content);
  await expectQcow2(at('middle.qcow2'), content);
});

test('the first part of a split image is not resized as if it were the disk', async () => {
  const at = scratch();
  for (const name of ['xaa', 'xab']) writeFileSync(at(name), noise(512, name));
  expect(await vdmount(['resize', at('xaa'), '+1k'])).toMatchObject(refusal('not split'));
  expect(statSync(at('xaa')).size).toBe(512);
});

test('lists a saved machine of 4 GiB or more with its size', async () => {
  const path = scratch()('disk.qcow2');
  await qemuImg('create', '-f', 'qcow2', path, '1M');
  await qemuImg('snapshot', '-c', 'big', path);
  const bytes = readFileSync(path);
  bytes.writeBigUInt64BE(5n << 30n, Number(bytes.readBigUInt64BE(64)) + 40);
  writeFileSync(path, bytes);
  expect(await qemuImg('snapshot', '-l', path)).toMatch(/big +5 GiB/);
  expect(await vdmountOk('snapshot', '-l', path)).toMatch(/big +5 GiB/);
});
