import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diskLike, expectBytes } from '../support/data.js';
import { expectQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { attempt, qemuImg, qemuIo, vdmount as spawned } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { vdmount } from './in-process.js';

const CLUSTER = 65536;

async function expectSameVerdict(path) {
  const args = ['check', '--output=json', path];
  const [ours, theirs] = await Promise.all([vdmount(args), attempt('qemu-img', args)]);
  expect([ours.code, JSON.parse(ours.stdout)]).toEqual([theirs.code, JSON.parse(theirs.stdout)]);
  return ours.code;
}

test.each(['compat=0.10', 'extended_l2=on', 'cluster_size=1k,refcount_bits=8'])(
  'counts as qemu-img does with %s',
  async (options) => {
    const at = scratch();
    const path = await overlayOn(at, diskLike(2 ** 21), options);
    await qemuIo(path, 'qcow2', 'write 1M 100k', 'write 0 300k', 'write -c 512k 128k');
    await qemuImg('snapshot', '-c', 'one', path);
    await qemuIo(path, 'qcow2', 'write 64k 10k', 'write -z 128k 64k');
    if (options !== 'compat=0.10') await qemuImg('bitmap', '--add', path, 'b');
    expect(await expectSameVerdict(path)).toBe(0);
  },
);

/** QEMU puts the refcount block in cluster 2, the L1 table in 3, the L2 table in 4, and the data from 5 on. */
async function spoiled(spoil) {
  const path = scratch()('disk.qcow2');
  await qemuImg('create', '-f', 'qcow2', path, '1M');
  await qemuIo(path, 'qcow2', 'write -P 1 0 64k', 'write -P 2 64k 64k');
  appendFileSync(path, Buffer.alloc(CLUSTER));
  const bytes = readFileSync(path);
  spoil(bytes);
  writeFileSync(path, bytes);
  return path;
}

const refcount = (cluster, count) => (bytes) => bytes.writeUInt16BE(count, 2 * CLUSTER + 2 * cluster);
const secondEntry = (offset) => (bytes) => bytes.writeUInt32BE(offset, 4 * CLUSTER + 12);

test.each([
  ['a leak', refcount(7, 1), 3, 'leaks'],
  ['a refcount that is too high', refcount(5, 2), 2, 'leaks'],
  ['a refcount that is too low', refcount(5, 0), 2, 'all'],
  ['a missing flag', (bytes) => (bytes[4 * CLUSTER] = 0), 2, 'all'],
  ['two entries for one cluster', secondEntry(5 * CLUSTER), 2, 'all'],
  ['the corrupt mark', (bytes) => (bytes[79] = 2), 0, 'all'],
])('finds and repairs %s', async (_, spoil, code, repair) => {
  const path = await spoiled(spoil);
  const content = await qemuRead(path);
  expect(await expectSameVerdict(path)).toBe(code);
  if (repair === 'all' && code) expect((await vdmount(['check', '-r', 'leaks', path])).code).toBe(code);
  expect((await vdmount(['check', '-r', repair, path])).code).toBe(0);
  await expectQcow2(path, content);
  await qemuIo(path, 'qcow2', 'write 0 1k');
});

test('data that lies on a table gets a cluster of its own', async () => {
  const path = await spoiled(secondEntry(3 * CLUSTER));
  const content = await qemuRead(path);
  expect(await vdmount(['check', path])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('overlaps the L1 table'),
  });
  expect((await vdmount(['check', '-r', 'all', path])).code).toBe(0);
  await expectQcow2(path, content);
});

test('what cannot be repaired is left as it is', async () => {
  const path = await spoiled(secondEntry(100 * CLUSTER));
  const before = readFileSync(path);
  expect(await vdmount(['check', '-r', 'all', path])).toMatchObject({
    code: 2,
    stdout: expect.stringContaining('cannot be repaired'),
  });
  expectBytes(readFileSync(path), before);
});

test("has qemu-img's exit codes for other formats and for mistakes", async () => {
  const at = scratch();
  writeFileSync(at('disk.raw'), diskLike(3 * 2 ** 20));
  await qemuImg('convert', '-O', 'vdi', at('disk.raw'), at('disk.vdi'));
  writeFileSync(at('cut.vdi'), readFileSync(at('disk.vdi')).subarray(0, 2 ** 21));
  const codes = [
    [at('disk.raw')],
    [at('disk.vdi')],
    [at('cut.vdi')],
    [at('none')],
    ['--nonsense', at('disk.vdi')],
    [],
  ];
  const results = await Promise.all(codes.map((args) => spawned(['check', ...args])));
  expect(results.map(({ code }) => code)).toEqual([63, 0, 2, 1, 1, 1]);
});
