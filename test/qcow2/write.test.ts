import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { stateOf } from '../../src/formats/qcow2/metadata/state.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, random } from '../support/data.js';
import { expectQcow2, openQcow2, overlayOn, qemuRead, randomChange } from '../support/qcow2.js';
import { attempt, qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { headerOf, patch } from './bytes.js';

const MiB = 2 ** 20;
/** Nothing here depends on a sync, and there one costs nothing. */
const IN_MEMORY = '/dev/shm';

async function churn(path, model, writeback, seed) {
  const next = random(seed);
  const { disk, close } = await openQcow2(path, { writeback });
  for (let turn = 0; turn < 120; turn++) {
    await randomChange(disk, model, next);
    if (next(30) === 0) await disk.flush();
  }
  await expectDisk(disk, model);
  await close();
  await expectQcow2(path, model);
}

describe.each([false, true])('writeback %s', (writeback) => {
  test.each([
    'compat=0.10',
    'cluster_size=512,refcount_bits=64',
    'cluster_size=1k,refcount_bits=1',
    'cluster_size=4k,refcount_bits=2',
    'cluster_size=8k,refcount_bits=4',
    'cluster_size=32k,refcount_bits=8',
    'cluster_size=2M,refcount_bits=32',
    'extended_l2=on',
    'extended_l2=on,cluster_size=16k,preallocation=metadata',
  ])('random changes to an overlay with %s match the model', async (options) => {
    const at = scratch(IN_MEMORY);
    const base = diskLike(3 * MiB + 512, 2);
    const path = await overlayOn(at, base, options, [4 * MiB + 1024]);
    await churn(path, Buffer.concat([base], 4 * MiB + 1024), writeback, options);
    expectBytes(readFileSync(at('base.raw')), base, 'the base');
  });

  test.each(['compat=0.10', 'compression_type=zstd', 'extended_l2=on', 'cluster_size=512'])(
    'compressed clusters and a snapshot with %s stay whole',
    async (options) => {
      const at = scratch(IN_MEMORY);
      const model = diskLike(2 * MiB, 3);
      const path = at('disk.qcow2');
      writeFileSync(at('disk.raw'), model);
      await qemuImg('convert', '-c', '-O', 'qcow2', '-o', options, at('disk.raw'), path);
      await churn(path, model, writeback, 1);
      const before = Buffer.from(model);
      await qemuImg('snapshot', '-c', 'kept', path);
      await churn(path, model, writeback, 2);
      expectBytes(await qemuRead(path, '-l', 'kept'), before, 'the snapshot');
    },
  );

  test.each(['', ',data_file_raw=on', ',extended_l2=on'])(
    'writes an external data file%s',
    async (options) => {
      const at = scratch(IN_MEMORY);
      const model = Buffer.alloc(2 * MiB + 512);
      await qemuImg(
        'create',
        '-f',
        'qcow2',
        '-o',
        `data_file=${at('data')}${options}`,
        at('d.qcow2'),
        model.length,
      );
      await churn(at('d.qcow2'), model, writeback, 4);
      if (options.includes('raw'))
        expectBytes(readFileSync(at('data')).subarray(0, model.length), model, 'the data file');
    },
  );

  test('overlapping writes that are in flight together land in the order given', async () => {
    const at = scratch(IN_MEMORY);
    const model = noise(MiB);
    const path = await overlayOn(at, model);
    const { disk, close } = await openQcow2(path, { writeback });
    const next = random(5);
    const writes = Array.from({ length: 300 }, (_, turn) => {
      const data = noise(1 + next(turn % 9 ? 3000 : 150_000), turn);
      const offset = next(MiB - data.length);
      data.copy(model, offset);
      return Promise.all([disk.write(data, offset), turn % 50 || disk.flush()]);
    });
    await Promise.all(writes);
    await close();
    await expectQcow2(path, model);
  });

  test('long writes cross tables, scattered free space and clusters of every kind', async () => {
    const at = scratch(IN_MEMORY);
    const cluster = 1024;
    const model = noise(MiB);
    const path = await overlayOn(at, model, `cluster_size=${cluster}`);
    const { disk, close } = await openQcow2(path, { writeback });
    const next = random(6);
    for (let turn = 0; turn < 150; turn++) {
      const zeroing = turn % 3 > 0;
      const length = (1 + next(zeroing ? 40 : 300)) * cluster - (turn % 5 ? 0 : next(cluster));
      const offset = next((MiB - length) / cluster) * cluster;
      const data = zeroing ? Buffer.alloc(length) : noise(length, turn);
      await (zeroing ? disk.zero(offset, length) : disk.write(data, offset));
      data.copy(model, offset);
      if (next(8) === 0) await disk.flush();
      if (turn % 10 === 0) await expectDisk(disk, model);
    }
    await close();
    await expectQcow2(path, model);
  });

  test('the refcount table grows', async () => {
    const at = scratch(IN_MEMORY);
    const third = 1.5 * MiB;
    const model = noise(3 * third);
    const path = await overlayOn(at, Buffer.alloc(model.length), 'cluster_size=512,refcount_bits=64');
    const before = (await headerOf(path)).refTableClusters;
    const { disk, close } = await openQcow2(path, { writeback });
    await Promise.all(
      [0, third, 2 * third].map((start) => disk.write(model.subarray(start, start + third), start)),
    );
    await close();
    expect((await headerOf(path)).refTableClusters).toBeGreaterThan(2 * before);
    await expectQcow2(path, model);
  });
});

test('zeroing makes zero clusters, and their space is used again', async () => {
  const at = scratch(IN_MEMORY);
  const path = await overlayOn(at, noise(4 * MiB));
  const { disk, close } = await openQcow2(path);
  for (let round = 0; round < 8; round++) {
    await disk.write(noise(4 * MiB, round), 0);
    await disk.zero(0, 4 * MiB);
    await disk.flush();
  }
  await close();
  expect(JSON.parse(await qemuImg('map', '--output=json', path))).toMatchObject([
    { depth: 0, zero: true, data: false },
  ]);
  expect(statSync(path).size).toBeLessThan(MiB);
  await expectQcow2(path, Buffer.alloc(4 * MiB));
});

test('an image that QEMU left dirty is read as it is, and mended before a write', async () => {
  const at = scratch(IN_MEMORY);
  const path = await overlayOn(at, noise(MiB), 'lazy_refcounts=on');
  await attempt('qemu-io', ['-c', 'write -P 9 0 300k', '-c', 'flush', '-c', 'sigraise 9', path]);
  expect((await headerOf(path)).incompatible).toBe(1n);
  const model = noise(MiB).fill(9, 0, 300 * 1024);
  await expectImage(path, model);
  await churn(path, model, false, 6);
  expect((await headerOf(path)).incompatible).toBe(0n);
});

test('keeps unknown extensions, clears unknown autoclear bits, and changes nothing until the first write', async () => {
  const at = scratch(IN_MEMORY);
  const path = at('disk.qcow2');
  await qemuImg('create', '-f', 'qcow2', '-o', 'cluster_size=4k', path, '1M');
  patch(path, (bytes) => {
    bytes[88] = 0x80;
    Buffer.from('1234567800000005' + Buffer.from('hello').toString('hex'), 'hex').copy(bytes, 112);
  });
  const before = readFileSync(path);
  await (await openQcow2(path)).close();
  expectBytes(readFileSync(path), before);
  await churn(path, Buffer.alloc(MiB), false, 7);
  const { autoclear, extensions } = await headerOf(path);
  expect(autoclear).toBe(0n);
  expect(extensions[0]).toEqual({ type: 0x12345678, data: Buffer.from('hello') });
});

test('an image marked corrupt opens for reading only', async () => {
  const at = scratch(IN_MEMORY);
  const path = await overlayOn(at, noise(MiB));
  patch(path, (bytes) => (bytes[79] = 2));
  await expectImage(path, noise(MiB));
  await expect(openQcow2(path)).rejects.toThrow(/marked as corrupt/);
});

test.each([
  ['an entry that points at the L1 table', (bytes, l2) => bytes.writeUInt32BE(0x30000, l2 + 4), 0],
  [
    'a refcount of zero for the L2 table',
    (bytes, l2) => bytes.writeUInt16BE(0, 0x20000 + (l2 >>> 16) * 2),
    65536,
  ],
])('never writes over metadata, given %s', async (_, spoil, offset) => {
  const at = scratch(IN_MEMORY);
  const path = at('disk.qcow2');
  await qemuImg('create', '-f', 'qcow2', path, '1M');
  await qemuIo(path, 'qcow2', 'write -P 1 0 64k');
  patch(path, (bytes) => spoil(bytes, bytes.readUInt32BE(0x30004)));
  const before = readFileSync(path);
  const { disk, close } = await openQcow2(path);
  await expect(disk.write(noise(65536), offset)).rejects.toThrow(/the image is corrupt/);
  await close();
  expectBytes(readFileSync(path).subarray(65536), before.subarray(65536));
});

test('a run of entries that leads on into metadata is not written', async () => {
  const at = scratch(IN_MEMORY);
  const path = at('disk.qcow2');
  await qemuImg('create', '-f', 'qcow2', path, '1G');
  // The second L2 table follows the first cluster of data.
  await qemuIo(path, 'qcow2', 'write 0 64k', 'write 512M 64k');
  patch(path, (bytes) => {
    const [first, second] = [0x30000, 0x30008].map((at) => bytes.readUInt32BE(at + 4));
    expect(bytes.readUInt32BE(first + 4) + 65536).toBe(second);
    bytes.copy(bytes, first + 8, 0x30008, 0x30010);
  });
  const before = readFileSync(path);
  const { disk, close } = await openQcow2(path);
  await disk.read(Buffer.alloc(512), 0);
  await expect(disk.write(noise(2 * 65536), 0)).rejects.toThrow(/would overlap the L2 table/);
  await close();
  expectBytes(readFileSync(path).subarray(65536), before.subarray(65536));
});

test('state that is stored while a dirty image is being mended is kept', async () => {
  const at = scratch(IN_MEMORY);
  const path = await overlayOn(at, noise(MiB), 'lazy_refcounts=on');
  await attempt('qemu-io', ['-c', 'write 0 300k', '-c', 'flush', '-c', 'sigraise 9', path]);
  const { disk, close } = await openQcow2(path);
  await Promise.all([disk.write(noise(10), 0), disk.keepState({ containers: { vdi: 'AA==' } })]);
  await close();
  expect(stateOf(await headerOf(path))).toEqual({ containers: { vdi: 'AA==' } });
});
