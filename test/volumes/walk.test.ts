import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { expectBytes, noise } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { partitioned } from './luks-images.js';
import { treeOf } from './tree.js';

const MiB = 2 ** 20;

test('tables nest, and disks of one name get names of their own', async () => {
  const [at, other] = [scratch(), scratch()];
  await partitioned(at('disk.img'), noise(MiB, 1), await partitioned(at('inner'), noise(MiB, 2)));
  await partitioned(other('disk.raw'), noise(MiB, 3));
  const tree = await treeOf([at('disk.img'), other('disk.raw')]);
  expect(tree.names).toEqual(['disk.p1', 'disk.p2', 'disk~2.p1', 'disk.p2.p1']);
  expectBytes(await tree.bytes('disk.p2.p1'), noise(MiB, 2));
  expectBytes(await tree.bytes('disk~2.p1'), noise(MiB, 3));
});

test('a table that was left in front of a file system adds no volumes', async () => {
  const at = scratch();
  await run('/usr/sbin/mke2fs', ['-q', '-L', 'home', at('fs'), '2M']);
  const fs = readFileSync(at('fs'));
  (await partitioned(at('old'), noise(MiB))).copy(fs, 0, 0, 512);
  await partitioned(at('disk'), fs);
  const tree = await treeOf([at('disk')]);
  expect([tree.names, tree.node('disk.p1').contents.volume.label]).toEqual([['disk.p1'], 'home']);
});

test('nesting without end is refused', async () => {
  const at = scratch();
  const sector = (await partitioned(at('disk'), noise(MiB))).subarray(0, 512);
  // Each sector is a table, whose partition begins at the next.
  const tables = Array.from({ length: 4096 }, (_, index) => {
    const table = Buffer.from(sector);
    table.writeUInt32LE(1, 454);
    table.writeUInt32LE(4095 - index, 458);
    return table;
  });
  writeFileSync(at('disk'), Buffer.concat(tables));
  await expect(treeOf([at('disk')])).rejects.toThrow('nested more than 16 deep');
});
