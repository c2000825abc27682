import { closeSync, openSync, readFileSync, statSync, truncateSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { fromBytes, readOnly } from '../../src/disk/compose.js';
import { GiB, MiB } from '../../src/base/units.js';
import { openXmountCache } from '../../src/open/overlay/xmount-cache.js';
import { expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { mount } from '../support/mount.js';
import { vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { byXmount, withXmount } from '../support/xmount.js';

const SIZE = 4 * MiB + 1536;
const base = noise(SIZE);

function patch(path, data, offset) {
  const fd = openSync(path, 'r+');
  try {
    writeSync(fd, data, 0, data.length, offset);
  } finally {
    closeSync(fd);
  }
}

const NAMES = { raw: 'd.dd', vmdk: 'd.dd', vdi: 'd.vdi', vhd: 'd.vhd' };
const dataOffset = (out, path) => (out === 'vdi' ? readFileSync(path).readUInt32LE(344) : 0);

/** A cache in which xmount has changed the second block and the last, and `more`. */
async function madeByXmount(out = 'raw', more = () => {}) {
  const at = scratch();
  writeFileSync(at('d.raw'), base);
  const model = Buffer.from(base);
  const args = ['--in', 'raw', at('d.raw'), '--cache', at('cache')];
  await withXmount([...args, '--out', out], (folder) => {
    const path = join(folder, NAMES[out]);
    for (const offset of [MiB + 77, SIZE - 1001]) {
      noise(1000, offset).copy(model, offset);
      patch(path, noise(1000, offset), dataOffset(out, path) + offset);
    }
    more(path);
  });
  return { at, args, model };
}

/** A file in memory that grows, and lists its writes and syncs. */
class Recorder extends MemoryDisk {
  events = [];

  async write(data, offset) {
    this.events.push({ data: Buffer.from(data), offset });
    if (offset + data.length > this.size) this.bytes = Buffer.concat([this.bytes], offset + data.length);
    data.copy(this.bytes, offset);
  }

  async flush() {
    this.events.push('sync');
  }
}

const over = (file, view = 'raw') => openXmountCache(file, { disk: fromBytes(base), label: 'base' }, view);

test.each(Object.keys(NAMES))('a cache made under --out %s goes back and forth', async (out) => {
  const { at, args, model } = await madeByXmount(out);
  const mounted = await mount([...args, '--out', out], at('mnt'));
  const path = mounted.path(NAMES[out]);
  const start = dataOffset(out, path);
  expectBytes(readFileSync(path).subarray(start, start + SIZE), model);
  noise(MiB, 5).copy(model, 2 * MiB - 5000);
  patch(path, noise(MiB, 5), start + 2 * MiB - 5000);
  await mounted.unmount();
  expectBytes(await byXmount(args), model);
  expectBytes(readFileSync(at('d.raw')), base);
});

test.each([
  ['vdi', (file) => file.subarray(392, 408)],
  ['vhd', (file) => file.subarray(-512 + 68, -512 + 84)],
])('the %s keeps the UUID that xmount gave it', async (out, uuidIn) => {
  let uuid;
  const { at, args } = await madeByXmount(out, (path) => (uuid = uuidIn(readFileSync(path))));
  expect(uuidIn(readFileSync((await mount([...args, '--out', out], at('mnt'))).path(NAMES[out])))).toEqual(
    uuid,
  );
});

test('changes to the VDI header last, whichever program took them', async () => {
  const uuids = noise(32, 9);
  const { at, args, model } = await madeByXmount('vdi', (path) => patch(path, uuids, 392));
  const first = await mount([...args, '--out', 'vdi'], at('mnt'));
  expect(readFileSync(first.path('d.vdi')).subarray(392, 424)).toEqual(uuids);
  patch(first.path('d.vdi'), uuids.fill(7, 16).subarray(16), 408);
  await first.unmount();

  await withXmount(args, (folder) => patch(join(folder, 'd.dd'), model.fill(1, 0, 9).subarray(0, 9), 0));
  const file = readFileSync((await mount([...args, '--out', 'vdi'], at('mnt'))).path('d.vdi'));
  expect(file.subarray(392, 424)).toEqual(uuids);
  expectBytes(file.subarray(file.readUInt32LE(344)).subarray(0, SIZE), model);
});

test('--rocache shows the changes and takes none; --owcache discards them', async () => {
  const { at, model } = await madeByXmount();
  const before = readFileSync(at('cache'));
  const shown = await mount(['--in', 'raw', at('d.raw'), '--rocache', at('cache')], at('mnt'));
  expectBytes(readFileSync(shown.path('d.dd')), model);
  expect(() => patch(shown.path('d.dd'), Buffer.of(1), 0)).toThrow('EROFS');
  await shown.unmount();
  expectBytes(readFileSync(at('cache')), before);
  const fresh = await mount(['--in', 'raw', at('d.raw'), '--owcache', at('cache')], at('mnt'));
  expectBytes(readFileSync(fresh.path('d.dd')), base);
});

test('a cache for another size, or a truncated one, is refused and left alone', async () => {
  const { at, args } = await madeByXmount();
  const refusal = async (...more) => (await vdmount([...args, ...more, scratch()()])).stderr;
  expect(await refusal('--sizelimit', MiB)).toContain('made for a disk of 5 MiB, and this input has 1 MiB');
  const size = statSync(at('cache')).size - 1;
  truncateSync(at('cache'), size);
  expect(await refusal()).toContain('block 4 is not where the index says');
  expect(statSync(at('cache')).size).toBe(size);
});

test('a moved VDI block is refused under that view', async () => {
  const { at } = await madeByXmount('vdi', (path) => patch(path, Buffer.of(1), 512 + 16));
  await expect(over(fromBytes(readFileSync(at('cache'))), 'vdi')).rejects.toThrow('moved blocks');
});

test('concurrent writes and zeroing agree with a byte array, and with xmount', async () => {
  const { at, args, model } = await madeByXmount();
  const file = new Recorder(readFileSync(at('cache')));
  const { disk } = await over(file);
  const next = random(4);
  for (let round = 0; round < 4; round++) {
    const work = [];
    for (let offset = next(99_999), length; offset < SIZE; offset += length + next(400_000)) {
      length = 1 + next(Math.min(SIZE - offset, 300_000));
      const data = next(3) ? noise(length, offset) : undefined;
      model.fill(data ?? 0, offset, offset + length);
      work.push(data ? disk.write(data, offset) : disk.zero(offset, length));
    }
    await Promise.all(work);
  }
  await expectDisk(disk, model);
  // Five blocks, and the place that xmount's whole one had.
  expect(file.size).toBeLessThan(6 * MiB + 8192);
  writeFileSync(at('cache'), file.bytes);
  expectBytes(await byXmount(args), model);
});

test('a power cut at any point spares every byte that was not being written', async () => {
  const { at, model } = await madeByXmount();
  const original = readFileSync(at('cache'));
  const file = new Recorder(Buffer.from(original));
  const { disk, keepState } = await over(file);
  const offsets = [5, 3 * MiB + 5];
  await Promise.all(offsets.map((offset) => disk.write(Buffer.alloc(10), offset)));
  for (const uuid of ['a', 'bb', 'ccc']) await keepState({ uuid });

  const next = random(2);
  for (let turn = 0; turn < 3 * file.events.length; turn++) {
    const past = file.events.slice(0, 1 + (turn % file.events.length));
    const crashed = new Recorder(Buffer.from(original));
    for (const [index, event] of past.entries()) {
      const landed = index < past.lastIndexOf('sync') || next(2);
      if (event !== 'sync' && landed) await crashed.write(event.data, event.offset);
    }
    const after = await over(readOnly(crashed));
    expect([undefined, 'a', 'bb', 'ccc']).toContain(after.state.uuid);
    const bytes = await readRange(after.disk);
    for (const offset of offsets) model.copy(bytes, offset, offset, offset + 10);
    expectBytes(bytes, model);
  }
});

/** A file of any size, held as the list of what was written to it. */
class SparseFile {
  label = 'sparse';
  constructor(size, events) {
    Object.assign(this, { size, events });
  }

  async read(into, offset) {
    into.fill(0);
    for (const { data, offset: at } of this.events.filter((event) => event !== 'sync')) {
      if (at < offset + into.length && at + data.length > offset)
        data.copy(into, Math.max(0, at - offset), Math.max(0, offset - at));
    }
  }

  async write(data, offset) {
    this.events.push({ data: Buffer.from(data), offset });
    this.size = Math.max(this.size, offset + data.length);
  }

  zero = (offset, length) => this.write(Buffer.alloc(length), offset);
  flush = async () => void this.events.push('sync');
  resize = async (size) => void (this.size = size);
}

test('a block moves safely past 4 GiB when its entry lies across two sectors', async () => {
  const [block, oldPlace, old] = [42, 9001, noise(MiB)];
  const head = Buffer.concat([readFileSync((await madeByXmount()).at('cache')).subarray(0, 512)], 2048);
  head.writeUInt32LE(block + 1, 20);
  head.writeUInt32LE(1, 512 + block * 12);
  head.writeUInt32LE(oldPlace, 512 + block * 12 + 4);
  const start = [
    { data: head, offset: 0 },
    { data: old, offset: oldPlace },
  ];
  const open = (file) => openXmountCache(file, { disk: fromBytes(Buffer.alloc((block + 1) * MiB)) }, 'raw');
  const file = new SparseFile(4 * GiB + 2 * MiB, [...start, 'sync']);
  await (await open(file)).disk.write(Buffer.alloc(512), block * MiB);
  expect(file.size).toBe(4 * GiB + 3 * MiB);

  const changed = Buffer.from(old).fill(0, 0, 512);
  for (const [index, { data, offset }] of file.events.entries()) {
    if (data?.length !== 8) continue;
    // The power goes while the offset is written: what was synced is there, and either half of the offset.
    const synced = file.events.slice(0, file.events.lastIndexOf('sync', index));
    for (const half of [0, 4]) {
      const torn = { data: data.subarray(half, half + 4), offset: offset + half };
      const { disk } = await open(new SparseFile(16 * GiB, [...synced, torn]));
      const bytes = await readRange(disk, block * MiB, MiB);
      expect(bytes.equals(old) || bytes.equals(changed)).toBe(true);
    }
  }
  expectBytes(await readRange((await open(file)).disk, block * MiB, MiB), changed);
});

test('a failed write changes nothing, and its retry takes no more room', async () => {
  const { at, model } = await madeByXmount();
  const file = new Recorder(readFileSync(at('cache')));
  const { disk } = await over(file);
  file.write = () => Promise.reject(new Error('full'));
  await expect(disk.write(Buffer.alloc(9), 0)).rejects.toThrow('full');
  expectBytes(await readRange(disk), model);
  delete file.write;
  await disk.write(model.fill(3, 0, 9).subarray(0, 9), 0);
  expectBytes(await readRange(disk), model);
  expect(file.size).toBeLessThan(3 * MiB + 8192);
});
