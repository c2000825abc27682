// A guest's TRIM of a disk that lies on a server, in the steps that VirtualBox takes.
import { statSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { GiB, KiB, MiB, TiB } from '../../src/base/units.js';
import { zeros } from '../../src/disk/compose.js';
import { vdiView } from '../../src/exports/views/vdi/index.js';
import { put } from '../support/containers.js';
import { expectBytes, noise, random } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { show } from '../support/view.js';
import { Hypervisor, opened, shuffler } from './hypervisor.js';

const emptyDisk = (size) => ({ ...zeros(size), write() {}, zero() {} });

test.each([true, false])('no discard reads the base, with the host cache %s', async (cache) => {
  const [next, blocks] = [random(7), 8];
  const disk = new MemoryDisk(noise(blocks * MiB));
  const inBase = new Set(Array(blocks).keys());
  const [read, write, zero] = [disk.read.bind(disk), disk.write.bind(disk), disk.zero.bind(disk)];
  disk.write = (data, offset) => (inBase.delete(offset / MiB), write(data, offset));
  disk.zero = (offset, length) => (inBase.delete(offset / MiB), zero(offset, length));
  disk.read = (into, offset) => (expect(inBase).not.toContain(Math.floor(offset / MiB)), read(into, offset));
  const { file } = show(vdiView, disk, { remote: true });
  const box = await new Hypervisor(file, { cache, shuffle: shuffler(next) }).open();
  const model = Buffer.from(disk.bytes);
  for (let turn = 0; turn < 40; turn++) {
    const block = turn % 4 ? next(blocks) : (turn / 4) % blocks;
    await box.discard(block);
    model.fill(0, block * MiB, (block + 1) * MiB);
    if (next(2)) continue;
    await box.write(block, 0, noise(4 * KiB, turn));
    noise(4 * KiB, turn).copy(model, block * MiB);
  }
  expect(inBase.size).toBe(0);
  expectBytes(disk.bytes, model);
});

test('a block that is being freed holds its own bytes or zeros, and takes no space', async () => {
  const disk = new MemoryDisk(noise(4 * MiB));
  const write = vi.spyOn(disk, 'write');
  const box = await new Hypervisor(show(vdiView, disk, { remote: true }).file, { cache: true }).open();
  await box.trim(MiB, 2 * MiB);
  expect(write).not.toHaveBeenCalled();
  expectBytes(disk.bytes, noise(4 * MiB).fill(0, MiB, 3 * MiB));
});

test('a last block that ends within a sector can be freed by the copy of any other', async () => {
  const disk = new MemoryDisk(noise(MiB + 777));
  const { file, logged } = show(vdiView, disk, { remote: true });
  const box = await new Hypervisor(file, { cache: true }).open();
  await box.discard(0);
  await box.write(0, 0, noise(MiB, 2));
  await box.trim(MiB, 1024);
  await file.flush();
  expectBytes(disk.bytes, Buffer.concat([noise(MiB, 2)], disk.size));
  expect(logged).toEqual([]);
});

test.each([
  [100 * GiB, MiB, 200 * GiB],
  [255 * GiB, MiB, 256 * GiB - 128 * MiB],
  [8 * TiB, 65 * MiB, 16 * TiB],
])('a disk of %i bytes starts at %i, and its fillers are holes', async (size, dataOffset, length) => {
  const { file, start } = show(vdiView, emptyDisk(size), { remote: true });
  expect([start, file.size - start]).toEqual([dataOffset, length]);
  const extents = [];
  for await (const extent of file.extents(start, length)) extents.push(extent.kind);
  expect(extents).toEqual(['hole', 'hole']);
});

test.each([
  ['native-shim', true],
  ['fuse-native', false],
])('through %s, a TRIM of whole blocks fetches and stores nothing', async (transport, cache) => {
  const at = scratch();
  const model = noise(40 * MiB);
  put(at('www/base.raw'), model);
  const server = await nginx(at('www'));
  const fetched = () => server.requests().reduce((sum, { bytes }) => sum + bytes, 0);
  const overlay = at('top.qcow2');
  const args = ['--transport', transport, '--read-around', 0, '--out', 'vdi', '--overlay', overlay];
  const mounted = await mount([...args, server.url('base.raw')], at('mnt'));
  const file = await opened(mounted.path('base.vdi'));
  const box = await new Hypervisor(file, { cache }).open();
  const before = { fetched: fetched(), stored: statSync(overlay).blocks * 512 };

  await box.trim(8 * MiB, 16 * MiB);
  expect(fetched() - before.fetched).toBe(0);
  expect(statSync(overlay).blocks * 512 - before.stored).toBeLessThanOrEqual(256 * KiB);
  model.fill(0, 8 * MiB, 24 * MiB);
  await file.close();

  put(at('expected.raw'), model);
  await qemuImg('check', mounted.path('base.vdi'));
  await qemuImg('compare', mounted.path('base.vdi'), at('expected.raw'));
  await mounted.unmount();
  await qemuImg('rebase', '-u', '-b', at('www/base.raw'), '-F', 'raw', overlay);
  await qemuImg('compare', overlay, at('expected.raw'));
});
