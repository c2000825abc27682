import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { diskLike, expectImage, noise, readRange } from '../support/data.js';
import { overlayOn, qemuRead } from '../support/qcow2.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const SIZE = 3 * 2 ** 20 + 1536;

test.each([
  ['compat=0.10'],
  ['cluster_size=512'],
  ['cluster_size=2M'],
  ['extended_l2=on'],
  ['preallocation=metadata'],
  ['compat=0.10', '-c'],
  ['cluster_size=512', '-c'],
  ['cluster_size=2M', '-c'],
  ['compression_type=zstd', '-c'],
  ['compression_type=zstd,extended_l2=on,cluster_size=16k', '-c'],
])('reads what qemu-img wrote with %s %s', async (options, ...flags) => {
  const at = scratch();
  const bytes = diskLike(SIZE);
  writeFileSync(at('disk.raw'), bytes);
  await qemuImg('convert', '-O', 'qcow2', '-o', options, ...flags, at('disk.raw'), at('disk.qcow2'));
  await expectImage(at('disk.qcow2'), bytes);
});

test('follows a chain of other sizes, relative and json: names, zero clusters and subclusters', async () => {
  const at = scratch();
  mkdirSync(at('sub'));
  const middle = await overlayOn(at, noise(2 ** 21), 'extended_l2=on', ['1500k']);
  await qemuIo(middle, 'qcow2', 'write -P 1 3k 5k', 'write -z 70k 6k', 'write -z 256k 128k');
  await qemuImg('create', '-f', 'qcow2', '-b', '../top.qcow2', '-F', 'qcow2', at('sub/a.qcow2'), '3M');
  await qemuIo(at('sub/a.qcow2'), 'qcow2', 'write -P 2 2500k 1k', 'write -z 0 2k', 'write -z 1M 64k');
  const json = `json:${JSON.stringify({ driver: 'qcow2', 'file.driver': 'file', 'file.filename': at('sub/a.qcow2') })}`;
  await qemuImg('create', '-f', 'qcow2', '-b', json, '-F', 'qcow2', at('b.qcow2'));
  await expectImage(at('b.qcow2'), await qemuRead(at('b.qcow2')));
});

test('reads an external data file, cluster 0 included', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', '-o', `data_file=${at('data')}`, at('disk.qcow2'), '1M');
  await qemuIo(at('disk.qcow2'), 'qcow2', 'write -P 7 0 1k', 'write -P 8 500k 100k');
  await expectImage(at('disk.qcow2'), await qemuRead(at('disk.qcow2')));
});

test('shows an internal snapshot by name or id, at the size it had', async () => {
  const at = scratch();
  const image = await overlayOn(at, noise(2 ** 20));
  await qemuIo(image, 'qcow2', 'write -P 1 0 100k');
  const before = await qemuRead(image);
  await qemuImg('snapshot', '-c', 'first', image);
  await qemuImg('resize', image, '2M');
  await qemuIo(image, 'qcow2', 'write -P 2 50k 1M');
  await expectImage(image, before, { snapshot: 'first' });
  await expectImage(image, before, { snapshot: '1' });
  await expect(openImage(image, { snapshot: 'other' })).rejects.toThrow(
    'there is no snapshot other; it has first',
  );
});

test('a truncated image fails the reads that it cannot answer', async () => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('disk.qcow2'), '1M');
  await qemuIo(at('disk.qcow2'), 'qcow2', 'write -P 1 0 256k');
  truncateSync(at('disk.qcow2'), readFileSync(at('disk.qcow2')).length - 100);
  const image = await openImage(at('disk.qcow2'));
  expect(await readRange(image, 0, 4)).toEqual(Buffer.alloc(4, 1));
  await expect(readRange(image, 200 * 1024, 56 * 1024)).rejects.toThrow(/past the end of the file/);
  await image.close();
});

test.each([
  ['version', 7, 4, /unknown qcow2 version 4/],
  ['cluster size', 23, 30, /cluster size 2\^30/],
  ['L1 size', 36, 0x7f, /L1 table is too large/],
  ['L1 offset', 47, 1, /L1 table has the impossible offset/],
  ['feature', 78, 1, /unknown qcow2 features/],
  ['refcount width', 99, 7, /wider than 64 bits/],
])('refuses an impossible %s', async (_, offset, value, message) => {
  const at = scratch();
  await qemuImg('create', '-f', 'qcow2', at('disk.qcow2'), '1M');
  writeFileSync(at('disk.qcow2'), readFileSync(at('disk.qcow2')).fill(value, offset, offset + 1));
  await expect(openImage(at('disk.qcow2'), { format: 'qcow2' })).rejects.toThrow(message);
});
