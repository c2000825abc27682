import { chmodSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diskLike, expectImage } from '../support/data.js';
import { acquire } from '../support/ewf.js';
import { expectQcow2 } from '../support/qcow2.js';
import { qemuImg, qemuIo, run, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { expectRefusal, succeed } from './kinds.js';

const MiB = 1 << 20;

async function seenByQemu(path) {
  const info = JSON.parse(await qemuImg('info', '--output=json', path));
  return { ...info, filename: undefined, 'actual-size': undefined, children: undefined };
}

test.each([
  'compat=0.10,cluster_size=512,preallocation=metadata',
  'cluster_size=2M,refcount_bits=1,lazy_refcounts=on,compression_type=zstd',
  'cluster_size=1k,refcount_bits=64,preallocation=full',
  'preallocation=falloc',
  'backing_file=base.raw,backing_fmt=raw,extended_l2=off',
  'backing_file=base.raw,backing_fmt=raw,cluster_size=8k',
  'backing_file=base.raw,backing_fmt=raw,compat=0.10',
  'backing_file=base.raw,backing_fmt=raw,extended_l2=on,preallocation=falloc',
])('a qcow2 with %s is what qemu-img would make', async (settings) => {
  const at = scratch();
  const model = settings.includes('backing') ? diskLike(3 * MiB + 512) : Buffer.alloc(3 * MiB + 512);
  writeFileSync(at('base.raw'), model);
  await succeed(at, 'create', '-o', settings, 'ours', model.length - 100);
  await run('qemu-img', ['create', '-f', 'qcow2', '-o', settings, 'theirs', model.length - 100], {
    cwd: at(),
  });
  expect(await seenByQemu(at('ours'))).toEqual(await seenByQemu(at('theirs')));
  const { size, blocks } = statSync(at('ours'));
  if (settings.includes('prealloc')) expect(blocks * 512 > model.length).toBe(!settings.includes('metadata'));
  await expectQcow2(at('ours'), model);
  await qemuIo(at('ours'), 'qcow2', 'w -P 9 1000 100k');
  await expectQcow2(at('ours'), model.fill(9, 1000, 1000 + 102400));
  if (settings.includes('prealloc')) expect(statSync(at('ours')).size).toBe(size);
});

test('the other formats, and 8 TiB', async () => {
  const at = scratch();
  for (const [format, size] of Object.entries({
    raw: 2 ** 30,
    vdi: 2 ** 30,
    vmdk: 2 ** 30,
    vpc: 2 ** 30,
    qcow2: 2 ** 43,
  })) {
    await succeed(at, 'create', '--force', '-f', format, 'disk', size);
    expect(await seenByQemu(at('disk'))).toMatchObject({ format, 'virtual-size': size });
    expect(statSync(at('disk')).blocks * 512).toBeLessThan(MiB);
  }
  const args = ['create', '--force', '-f', 'raw', '-o', 'preallocation=falloc,size=2M', at('disk')];
  expect((await vdmount(args)).code).toBe(0);
  expect(statSync(at('disk')).blocks * 512).toBeGreaterThanOrEqual(2 * MiB);
});

test('an overlay on a base of odd size keeps that size, and -u opens nothing', async () => {
  const at = scratch();
  const bytes = diskLike(100_001);
  writeFileSync(at('base'), bytes);
  await succeed(at, 'create', '-b', 'base', 'top');
  await expectImage(at('top'), bytes);
  await succeed(at, 'create', '--force', '-u', '-b', 'later.vhd', '-F', 'vhd', 'top', '1M');
  expect(await seenByQemu(at('top'))).toMatchObject({
    'backing-filename': 'later.vhd',
    'backing-filename-format': 'vpc',
  });
});

test('a file is replaced through its link and keeps its mode, but evidence and bases are not', async () => {
  const at = scratch();
  const segments = await acquire(at, 'case', diskLike(4 * MiB));
  writeFileSync(at('base'), 'private');
  chmodSync(at('base'), 0o600);
  symlinkSync('base', at('link'));
  await succeed(at, 'create', '--force', 'link', '1M');
  expect(statSync(at('base')).mode & 0o777).toBe(0o600);
  await succeed(at, 'create', '-b', 'base', 'middle');

  const state = () => readdirSync(at()).map((name) => [name, readFileSync(at(name)).toString('base64')]);
  const before = state();
  await expectRefusal(at, ['create', '--force', '-f', 'raw', segments.at(-1), '1M'], /evidence/);
  await expectRefusal(at, ['create', '-U', '-b', 'middle', 'link'], /part of the input/);
  await expectRefusal(at, ['create', '-u', '-b', 'new', 'new', '1M'], /its own base/);
  await expectRefusal(at, ['create', '-b', 'missing', 'base'], /no such file/);
  await expectRefusal(at, ['create', '--force', '-o', 'cluster_size=3k', 'base', '1M'], /power of two/, 2);
  await expectRefusal(at, ['create', '-o', 'colour=red', 'base', '1M'], /not colour/, 2);
  await expectRefusal(
    at,
    ['create', '-o', 'preallocation=full,extended_l2=off', '-b', 'base', 'new'],
    /extended_l2/,
    2,
  );
  await expectRefusal(at, ['create', '-f', 'vdi', '-b', 'base', 'new'], /only a qcow2/, 2);
  await expectRefusal(at, ['create', 'new'], /give a size/, 2);
  expect(state()).toEqual(before);
});

test('an overlay gets subclusters', async () => {
  const at = scratch();
  writeFileSync(at('base.raw'), diskLike(MiB));
  await succeed(at, 'create', '-b', 'base.raw', '-F', 'raw', 'top.qcow2');
  expect((await seenByQemu(at('top.qcow2')))['format-specific'].data['extended-l2']).toBe(true);
});
