import { readdirSync, readlinkSync, statSync } from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { zeros } from '../../src/disk/compose.js';
import { GiB, KiB, MiB, TiB } from '../../src/base/units.js';
import { vdiView } from '../../src/exports/views/vdi/index.js';
import { put } from '../support/containers.js';
import { expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { mount } from '../support/mount.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { saved, show } from '../support/view.js';
import { FREE, Hypervisor, opened, shuffler, together } from './hypervisor.js';

const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const blockOf = (bytes, block) => bytes.subarray(block * MiB, (block + 1) * MiB);

/** A view, and a plain file that starts with the same bytes. */
async function pair(bytes, remote = false) {
  const disk = new MemoryDisk(bytes);
  const shown = show(vdiView, disk, { remote });
  return { ...shown, disk, plain: new MemoryDisk(await readRange(shown.file)) };
}

test.each([
  { seed: 1, cache: true, size: 6 * MiB, piece: 128 * KiB },
  { seed: 2, cache: false, size: 6 * MiB, piece: MiB },
  { seed: 3, cache: true, size: 4 * MiB + 4096, piece: MiB },
  { seed: 4, cache: false, size: 3 * MiB + 777, piece: 256 * KiB },
  { seed: 5, cache: true, size: 5 * MiB, piece: 128 * KiB, remote: true },
  { seed: 6, cache: false, size: 3 * MiB + 777, piece: MiB, remote: true },
])("VirtualBox's operations give what they give on a plain VDI: %o", async ({ seed, size, ...options }) => {
  const next = random(seed);
  const { disk, file, plain, stored, logged } = await pair(
    noise(size, seed).fill(0, MiB, 2 * MiB),
    options.remote,
  );
  const box = await new Hypervisor(together([file, plain]), { ...options, shuffle: shuffler(next) }).open();
  for (let turn = 0; turn < 60; turn++) await box.act(next, size);
  await file.flush();
  await expectDisk(file, plain.bytes);
  const path = await saved(plain);
  await qemuImg('check', path);
  await qemuImg('compare', '-F', 'raw', path, put(`${path}.raw`, disk.bytes));
  expect([stored.size, logged]).toEqual([0, []]);
});

// The disk is all that outlives the process, so what it holds after each of its own writes is what a kill leaves.
test.each([
  { cache: true, remote: false },
  { cache: false, remote: false },
  { cache: false, remote: true },
])('a kill at any step harms no other block: %o', async ({ cache, remote }) => {
  const next = random(Number(cache));
  const disk = new MemoryDisk(noise(5 * MiB));
  let [before, exposed, steps] = [Buffer.from(disk.bytes), undefined, 0];
  const watched = together([disk], async () => {
    steps++;
    for (let block = 0; block < 5; block++) {
      if (block !== exposed)
        expectBytes(blockOf(disk.bytes, block), blockOf(before, block), `block ${block}`);
    }
  });
  const { file } = show(vdiView, { ...watched, extents: disk.extents, async flush() {} }, { remote });
  const box = await new Hypervisor(file, { cache, piece: 512 * KiB, shuffle: shuffler(next) }).open();
  for (let turn = 0; turn < 60; turn++) {
    before = Buffer.from(disk.bytes);
    await box.act(next, disk.size, (block) => (exposed = block));
  }
  expect(steps).toBeGreaterThan(60);
});

test.each([{ seed: 1 }, { seed: 2 }, { seed: 3 }, { seed: 4, remote: true }])(
  'any order of copies, map writes and resizing is as on a plain file: %o',
  async ({ seed, remote }) => {
    const [next, blocks, slots] = [random(seed), 4, 7];
    const { disk, file, plain } = await pair(noise(blocks * MiB, seed), remote);
    const entries = remote ? 2 * blocks : blocks;
    const both = together([file, plain]);
    const entry = () => [FREE, 0xffffffff][next(10)] ?? next(slots);
    for (let turn = 0; turn < 120; turn++) {
      const offset = MiB + next(plain.size - MiB + 1);
      const length = Math.min(plain.size - offset, next(2) ? next(5000) : next(2 * MiB));
      const [from, to] = [1 + next(slots), 1 + next(slots)].map((slot) => slot * MiB);
      await [
        () => both.write(words(entry()), 512 + 4 * next(blocks)),
        () => both.write(words(entry()), 512 + 4 * next(entries)),
        () => both.write(Buffer.concat([words(entry(), entry(), entry(), entry())], 512), 512),
        () => both.write(Buffer.of(next(slots)), 512 + 4 * next(blocks)),
        () => both.write(noise(length, turn), offset),
        () => both.zero(offset, length),
        () => both.resize((3 + next(slots - 2)) * MiB + next(2) * next(MiB)),
        () =>
          Math.max(from, to) + MiB <= plain.size &&
          both.write(Buffer.from(blockOf(plain.bytes, from / MiB)), to),
      ][next(8)]();
      expectBytes(await readRange(file), plain.bytes, `the file at turn ${turn}`);
      for (let block = 0; block < blocks; block++) {
        const slot = plain.bytes.readUInt32LE(512 + 4 * block);
        const seen = slot >= FREE ? Buffer.alloc(MiB) : blockOf(plain.bytes, 1 + slot);
        expectBytes(
          blockOf(disk.bytes, block).subarray(0, seen.length),
          seen,
          `block ${block} at turn ${turn}`,
        );
      }
    }
  },
);

test('a move writes nothing to the block that moves, and a first write only its cluster', async () => {
  const { disk, file } = await pair(noise(4 * MiB));
  const box = await new Hypervisor(file, { cache: true }).open();
  const write = vi.spyOn(disk, 'write');
  await box.discard(1);
  await box.write(1, 70_000, noise(512));
  expect(write.mock.calls.map(([data, offset]) => [offset, data.length])).toEqual([
    [MiB, MiB],
    [MiB + 64 * KiB, 64 * KiB],
  ]);
});

test('the pieces of an appended block may come all at once', async () => {
  const { disk, file } = await pair(noise(2 * MiB));
  await (await new Hypervisor(file, { cache: true }).open()).discard(1);
  const data = noise(MiB, 2);
  await Promise.all(
    [2, 3, 0, 1].map(async (quarter) => {
      const [from, to] = [(quarter * MiB) / 4, ((quarter + 1) * MiB) / 4];
      if (2 * MiB + to > file.size) await file.resize(2 * MiB + to);
      await file.write(data.subarray(from, to), 2 * MiB + from);
    }),
  );
  await file.write(words(1), 516);
  expectBytes(blockOf(disk.bytes, 1), data);
});

test('a map write that the overlay fails is caught up before any later change or flush', async () => {
  const { disk, file, plain } = await pair(noise(2 * MiB));
  const zero = vi.spyOn(disk, 'zero').mockRejectedValue(new Error('no room'));
  await expect(file.write(words(FREE), 512)).rejects.toThrow('no room');
  await expect(file.flush()).rejects.toThrow('no room');
  expectBytes(await readRange(file, MiB), plain.bytes.subarray(MiB));
  zero.mockRestore();
  await file.flush();
  expectBytes(disk.bytes, noise(2 * MiB).fill(0, 0, MiB));
});

test('many loose slots go to a nameless file, which closes when they are gone', async () => {
  const at = scratch();
  vi.stubEnv('TMPDIR', at());
  onTestFinished(() => void vi.unstubAllEnvs());
  const target = (fd) =>
    statSync(`/proc/self/fd/${fd}`, { throwIfNoEntry: false }) && readlinkSync(`/proc/self/fd/${fd}`);
  const held = () => readdirSync('/proc/self/fd').filter((fd) => target(fd)?.startsWith(at()));
  const { disk, file, plain } = await pair(noise(12 * MiB));
  const both = together([file, plain]);
  await both.write(words(...Array(12).fill(FREE)), 512);
  await both.write(noise(5000), 12 * MiB - 1000);
  expectBytes(await readRange(file), plain.bytes);
  expectBytes(disk.bytes, Buffer.alloc(12 * MiB));
  expect([readdirSync(at()), held().length]).toEqual([[], 1]);
  await both.write(words(...Array(12).keys()), 512);
  expectBytes(disk.bytes, plain.bytes.subarray(MiB));
  expect(held()).toEqual([]);
});

test('the holes of a huge disk still show after a discard', async () => {
  const { file, start } = show(vdiView, { ...zeros(8 * TiB), write() {}, zero() {} });
  await file.write(words(5), 512 + 4 * (8 * MiB - 1));
  await file.write(words(FREE), 512 + 4 * 5);
  await file.resize(file.size - MiB);
  let holes = 0;
  for await (const { kind, length } of file.extents(start, file.size - start))
    if (kind === 'hole') holes += length;
  expect(holes).toBe(8 * TiB - MiB);
});

test('data in the padding of a last block that has moved is kept for the mount, with a warning', async () => {
  const { file, logged } = await pair(noise(MiB + 777));
  const box = await new Hypervisor(file, { cache: true }).open();
  await box.discard(0);
  await box.write(1, 512, noise(512));
  await file.flush();
  expectBytes((await box.read(1)).subarray(512, 1024), noise(512));
  expect(logged).toEqual([expect.stringContaining('padding of the last sector')]);
});

describe.each(['native-shim', 'fuse-native'])('a mount through %s', (transport) => {
  const through = ['--transport', transport];

  test('follows discards and compaction, and the overlay holds what the guest saw', async () => {
    const [at, next] = [scratch(), random(5)];
    const args = ['--out', 'vdi', '--overlay', at('top.qcow2'), put(at('base.raw'), noise(6 * MiB))];
    const mounted = await mount([...through, ...args], at('mnt'));
    const file = await opened(mounted.path('base.vdi'));
    const plain = new MemoryDisk(await readRange(file));
    for (const cache of [true, false]) {
      const box = await new Hypervisor(together([file, plain]), { cache, shuffle: shuffler(next) }).open();
      for (let turn = 0; turn < 15; turn++) await box.act(next, 6 * MiB);
      await box.discard(2);
      expectBytes(await readRange(file), plain.bytes);
    }
    await file.close();
    // QEMU reads past the page cache, and appends blocks in its own way.
    for (const path of [mounted.path('base.vdi'), put(at('plain.vdi'), plain.bytes)]) {
      await qemuIo(path, 'vdi', 'write -P 7 2052k 4k');
    }
    await qemuImg('compare', '-T', 'none', mounted.path('base.vdi'), at('plain.vdi'));
    await mounted.unmount();
    await qemuImg('check', at('top.qcow2'));
    await qemuImg('compare', at('top.qcow2'), at('plain.vdi'));
  });

  test('keeps the file of a partition and the VDI in step, though both are cached', async () => {
    const at = scratch();
    put(at('base.raw'), noise(5 * MiB).fill(0, 0, 512));
    await run('sfdisk', [at('base.raw')], { input: 'label: dos\nstart=2048' });
    const mounted = await mount(
      [...through, '--out', 'vdi', '--partitions', '--ephemeral', at('base.raw')],
      at('mnt'),
    );
    const [file, partition] = [await opened(mounted.path('base.vdi')), await opened(mounted.path('base.p1'))];
    const model = await readRange(partition);
    const box = await new Hypervisor(file, { cache: true }).open();
    await box.discard(1);
    expectBytes(await readRange(partition), model.fill(0, 0, MiB));
    await box.write(4, 100, Buffer.from('VDI'));
    model.write('VDI', 3 * MiB + 100);
    expectBytes(await readRange(partition), model);
    await box.read(4);
    await partition.write(Buffer.from('partition'), 3 * MiB);
    model.write('partition', 3 * MiB);
    expectBytes(await box.read(4), blockOf(model, 3));
    await expect(partition.write(Buffer.from('no slot'), 0)).rejects.toThrow();
    await Promise.all([file.close(), partition.close()]);
  });

  test('needs little room in the overlay for the copies of a long discard', async () => {
    const at = scratch();
    const args = ['--out', 'vdi', '--overlay', at('top.qcow2'), put(at('base.raw'), noise(96 * MiB))];
    const mounted = await mount([...through, ...args], at('mnt'));
    const file = await opened(mounted.path('base.vdi'));
    const box = await new Hypervisor(file, { cache: true }).open();
    let most = 0;
    for (let block = 0; block < 48; block++) {
      await box.discard(block);
      most = Math.max(most, statSync(at('top.qcow2')).blocks * 512);
    }
    await file.close();
    expect(most).toBeLessThan(20 * MiB);
  });

  test('gives the space of discarded blocks back, in a file of more than 4 GiB', async () => {
    const at = scratch();
    await qemuImg('create', '-f', 'raw', at('base.raw'), 5 * GiB);
    const args = ['--out', 'vdi', '--overlay', at('top.qcow2'), at('base.raw')];
    const mounted = await mount([...through, ...args], at('mnt'));
    const file = await opened(mounted.path('base.vdi'));
    const box = await new Hypervisor(file, { cache: true }).open();
    for (const block of [0, 1, 2]) await box.write(block, 0, noise(MiB, block));
    for (const block of [0, 1, 2]) await box.discard(block);
    expect(file.size).toBe(5 * GiB - 2 * MiB);
    await file.close();
    await mounted.unmount();
    const [first] = JSON.parse(await qemuImg('map', '--output=json', at('top.qcow2')));
    expect(first).toMatchObject({ length: 3 * MiB, depth: 0, zero: true, data: false });
    expect(statSync(at('top.qcow2')).blocks * 512).toBeLessThan(MiB);
  });
});
