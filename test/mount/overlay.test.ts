import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  writeFileSync,
} from 'node:fs';
import { expect, test } from 'vitest';
import { unmount } from '../../src/index.js';
import { diskLike, expectBytes, expectImage, noise } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { expectQcow2, overlayOn } from '../support/qcow2.js';
import { attempt, qemuImg, qemuIo, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const MiB = 2 ** 20;
const refusal = (text) => ({ code: 1, stderr: expect.stringContaining(text) });
const uuidIn = (path) => /UUID: (.*)/.exec(readFileSync(path, 'utf8'))[1];

async function writeThrough(args, at, name) {
  const mounted = await mount(args, at('mnt'));
  await qemuIo(mounted.path(name), 'raw', 'write -P 7 1k 2k');
  await unmount(at('mnt'));
}

test('the long spelling names the file after the overlay, and links the name of its base', async () => {
  const at = scratch();
  const path = await overlayOn(at, noise(MiB));
  const mounted = await mount(
    ['--in', 'qemu', path, '--out', 'vdi', '--cache', 'writethrough', '--inopts', 'qemuwritable=true'],
    at('mnt'),
  );
  expect(readdirSync(at('mnt')).sort()).toEqual(['base.raw.vdi', 'top.info', 'top.vdi']);
  expect(readlinkSync(mounted.path('base.raw.vdi'))).toBe('top.vdi');
  expect(readFileSync(mounted.path('top.info'), 'utf8')).toMatch(
    /Layer 1: .*top.qcow2[^]*Layer 2: .*base.raw/,
  );
  await qemuIo(mounted.path('base.raw.vdi'), 'vdi', 'write -P 7 1k 2k');
  await unmount(at('mnt'));
  await expectQcow2(path, noise(MiB).fill(7, 1024, 3072));
});

test('--overlay is created, keeps an odd size, and is found again after both have moved', async () => {
  const at = scratch();
  const model = noise(MiB + 77);
  mkdirSync(at('old'));
  writeFileSync(at('old/a:b.raw'), model);
  await writeThrough(
    ['--overlay', at('old/top.qcow2'), '--name', 'disk.img', at('old/a:b.raw')],
    at,
    'disk.img',
  );
  renameSync(at('old'), at('new'));
  model.fill(7, 1024, 3072);
  await expectQcow2(at('new/top.qcow2'), Buffer.concat([model], MiB + 512));
  await expectImage(at('new/top.qcow2'), model);
});

test('an overlay keeps its UUID, and another on the same base has its own', async () => {
  const at = scratch();
  const path = await overlayOn(at, noise(MiB));
  async function uuidOf(...args) {
    const mounted = await mount(['--name', 'disk.dd', ...args], at('mnt'));
    const uuid = uuidIn(mounted.path('disk.info'));
    await unmount(at('mnt'));
    return uuid;
  }
  const first = await uuidOf(path);
  expect(await uuidOf('--writable', path)).toBe(first);
  await qemuImg('resize', path, '2M');
  copyFileSync(path, at('moved.qcow2'));
  expect(await uuidOf(at('moved.qcow2'))).toBe(first);
  expect(await uuidOf('--overlay', at('other.qcow2'), at('base.raw'))).not.toBe(first);
  const given = '5d3c1a52-7be0-4c59-a1f4-0c9e6b8d2f17';
  await uuidOf('--writable', '--uuid', given, path);
  expect(await uuidOf(path)).toBe(given);
});

test('--ephemeral leaves nothing behind, and --writable on raw needs --in raw', async () => {
  const at = scratch();
  writeFileSync(at('disk.raw'), noise(MiB));
  mkdirSync(at('tmp'));
  const mounted = await mount(['--ephemeral', at('disk.raw')], at('mnt'), { env: { TMPDIR: at('tmp') } });
  await qemuIo(mounted.path('disk.dd'), 'raw', 'write -P 7 0 100k', 'read -P 7 0 100k');
  expect(readdirSync(at('tmp'))).toEqual([]);
  await unmount(at('mnt'));
  expect(await vdmount(['--writable', at('disk.raw'), at('mnt')])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--in raw'),
  });
  await writeThrough(['--writable', '--in', 'raw', at('disk.raw')], at, 'disk.dd');
  expectBytes(readFileSync(at('disk.raw')), noise(MiB).fill(7, 1024, 3072));
});

test('an overlay on evidence mounts alone, is closed to QEMU, and refuses other evidence', async () => {
  const at = scratch();
  const model = diskLike(MiB);
  await acquire(at, 'case', model);
  await acquire(at, 'other', diskLike(MiB, 2));
  await writeThrough(['--overlay', at('top.qcow2'), at('case.E01')], at, 'case.dd');
  await expectImage(at('top.qcow2'), model.fill(7, 1024, 3072));
  expect((await attempt('qemu-img', ['convert', at('top.qcow2'), at('out')])).stderr).toContain(
    "Unknown driver 'vdmount-ewf'",
  );
  expect(await vdmount(['--overlay', at('top.qcow2'), at('other.E01'), at('mnt')])).toMatchObject(
    refusal('it was made on'),
  );
  expect(await vdmount(['--writable', at('case.E01'), at('mnt')])).toMatchObject(refusal('never changes'));

  renameSync(at('case.E01'), at('renamed.E01'));
  await writeThrough(['--overlay', at('top.qcow2'), at('renamed.E01')], at, 'renamed.dd');
  await expectImage(at('top.qcow2'), model);
  renameSync(at('other.E01'), at('renamed.E01'));
  expect(await vdmount([at('top.qcow2'), at('mnt')])).toMatchObject(refusal('has other content'));
});

test('an overlay on cut and joined inputs records them', async () => {
  const at = scratch();
  for (const seed of [1, 2]) writeFileSync(at(`${seed}.raw`), noise(MiB, seed));
  const args = (offset) => [
    '--in',
    'raw',
    at('1.raw'),
    '--in',
    'raw',
    at('2.raw'),
    '--offset',
    offset,
    '--cache',
    at('top.qcow2'),
  ];
  await writeThrough(args('512'), at, '1.dd');
  await expectImage(
    at('top.qcow2'),
    Buffer.concat([1, 2].map((seed) => noise(MiB, seed).subarray(512))).fill(7, 1024, 3072),
  );
  expect((await attempt('qemu-img', ['convert', at('top.qcow2'), at('out')])).code).toBe(1);
  expect(await vdmount([...args('1024'), at('mnt')])).toMatchObject(refusal('other inputs'));
  await writeThrough(args('512'), at, '1.dd');
});

test('a remote base that has other content is refused until it is accepted', async () => {
  const at = scratch();
  mkdirSync(at('www'));
  writeFileSync(at('www/base.raw'), noise(4 * MiB));
  const { url } = await nginx(at('www'));
  await writeThrough(['--overlay', at('top.qcow2'), url('base.raw')], at, 'base.dd');
  await expectQcow2(at('top.qcow2'), noise(4 * MiB).fill(7, 1024, 3072));
  writeFileSync(at('www/base.raw'), noise(4 * MiB, 2));
  expect(await vdmount(['--writable', at('top.qcow2'), at('mnt')])).toMatchObject(refusal('--accept-base'));
  await writeThrough(['--writable', '--accept-base', at('top.qcow2')], at, 'top.dd');
  await writeThrough(['--writable', at('top.qcow2')], at, 'top.dd');
});

test('a mount that fails creates no overlay', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('huge.qcow2'), '8T');
  mkdirSync(at('mnt'));
  expect(
    (await vdmount(['--out', 'vhd', '--overlay', at('top.qcow2'), at('huge.qcow2'), at('mnt')])).code,
  ).toBe(1);
  expect([existsSync(at('top.qcow2')), readdirSync(at()).sort()]).toEqual([false, ['huge.qcow2', 'mnt']]);
});

test('--overlay refuses a relative, another format and a replaced base, but not its own commit', async () => {
  const at = scratch();
  const refused = (...args) => vdmount(['--overlay', at('top.qcow2'), ...args, at('mnt')]);
  for (const folder of ['a', 'b']) {
    mkdirSync(at(folder));
    await qemuImg('create', '-f', 'qcow2', at(folder, 'disk'), '4M');
  }
  await qemuIo(at('b/disk'), 'qcow2', 'write -P 1 300k 1k');
  await writeThrough(['--overlay', at('top.qcow2'), at('a/disk')], at, 'disk.dd');
  expect(await refused(at('b/disk'))).toMatchObject(refusal(`it was made on ${at('a/disk')}`));
  expect(await refused('--in', 'raw', at('a/disk'))).toMatchObject(refusal('it was made on a qcow2 image'));
  expect(await vdmount(['commit', '-d', at('top.qcow2')])).toMatchObject({ code: 0, stderr: '' });
  await writeThrough(['--overlay', at('top.qcow2'), at('a/disk')], at, 'disk.dd');
  await qemuIo(at('a/disk'), 'qcow2', 'write -P 9 0 1k');
  expect(await refused(at('a/disk'))).toMatchObject(refusal('has other content'));
  expect(await vdmount([at('top.qcow2'), at('mnt')])).toMatchObject(refusal('has other content'));
});

test('an overlay on cut evidence refuses a close relative', async () => {
  const at = scratch();
  await acquire(at, 'case', noise(4 * MiB), '-S', '10MiB');
  await acquire(at, 'other', noise(4 * MiB).fill(1, 300_000, 300_001), '-S', '10MiB');
  const args = (name) => ['--in', 'ewf', at(name), '--offset', '512', '--cache', at('top.qcow2')];
  await writeThrough(args('case.E01'), at, 'case.dd');
  expect(await vdmount([...args('other.E01'), at('mnt')])).toMatchObject(refusal('it was made on'));
  renameSync(at('other.E01'), at('case.E01'));
  expect(await vdmount([...args('case.E01'), at('mnt')])).toMatchObject(refusal('has other content'));
});

test.each(['native-shim', 'fuse-native'])(
  'QEMU with cache=none writes a disk of 512-byte granularity through %s',
  async (transport) => {
    const at = scratch();
    const path = await overlayOn(at, noise(MiB + 512));
    const mounted = await mount(['--writable', '--transport', transport, path], at('mnt'));
    const written = await attempt('qemu-io', [
      '-n',
      '-f',
      'raw',
      '-c',
      'write -P 7 1M 512',
      mounted.path('top.dd'),
    ]);
    expect(written).toMatchObject({ code: 0, stderr: '' });
    await unmount(at('mnt'));
    await expectQcow2(path, noise(MiB + 512).fill(7, MiB));
  },
);
