import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readOnly, zeros } from '../../src/disk/compose.js';
import { isWritable } from '../../src/disk/disk.js';
import { MiB, TiB } from '../../src/base/units.js';
import { vdiView } from '../../src/exports/views/vdi/index.js';
import { diskLike, expectBytes, noise, readRange } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { qemuImg } from '../support/run.js';
import { expectSpanningWrites, saved, show } from '../support/view.js';

const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);

/** As VirtualBox does at every flush: the whole header, with `changes` by file offset. */
async function rewriteHeader(file, changes = {}) {
  const sector = await readRange(file, 0, 512);
  for (const [offset, bytes] of Object.entries(changes)) bytes.copy(sector, Number(offset));
  await file.write(sector.subarray(72, 472), 72);
  return sector;
}

test.each([1, 512, MiB, 2 * MiB + 777])('qemu-img reads a disk of %i bytes', async (size) => {
  const bytes = diskLike(size);
  const { file, start } = show(vdiView, new MemoryDisk(bytes));
  const path = await saved(file);
  writeFileSync(`${path}.raw`, bytes);
  const info = JSON.parse(await qemuImg('info', '--output=json', path));
  expect(info).toMatchObject({ format: 'vdi', 'virtual-size': Math.ceil(size / 512) * 512 });
  await qemuImg('check', path);
  await qemuImg('compare', '-F', 'raw', path, `${path}.raw`);
  expect(start).toBe(MiB);
});

test('the header has what VirtualBox asks for', async () => {
  const header = await readRange(show(vdiView, zeros(MiB)).file, 0, 512);
  expect([72, 76, 360, 468].map((offset) => header.readUInt32LE(offset))).toEqual([400, 2, 512, 512]);
  expect(header.toString('hex', 392, 408)).toBe('67452301ab89de4c8f0123456789abcd');
  expect(header.subarray(408, 424).some(Boolean)).toBe(true);
  expect(header.subarray(424, 456).some(Boolean)).toBe(false);
});

test('an 8 TiB disk has its whole map and its holes, and 512 TiB is refused', async () => {
  const { file, start } = show(vdiView, zeros(8 * TiB));
  const blocks = 8 * MiB;
  expect([start, file.size]).toEqual([33 * MiB, 33 * MiB + 8 * TiB]);
  const end = words(blocks - 3, blocks - 2, blocks - 1, 0);
  for (let skip = 0; skip < 4; skip++) {
    expect(await readRange(file, 512 + (blocks - 3) * 4 + skip, 10)).toEqual(end.subarray(skip, skip + 10));
  }
  let data = 0;
  for await (const { kind, length } of file.extents(0, file.size)) if (kind === 'data') data += length;
  expect(data).toBe(512 + blocks * 4);
  expect(() => show(vdiView, zeros(512 * TiB))).toThrow('a VDI holds less than 512 TiB');
});

test('a read-only disk makes a read-only file', () => {
  expect(isWritable(show(vdiView, readOnly(new MemoryDisk(noise(512)))).file)).toBe(false);
});

test('writes may span the container and the data', async () => {
  const disk = new MemoryDisk(noise(MiB + 777));
  await expectSpanningWrites(show(vdiView, disk), disk);
});

test('header changes are stored small, and last while the size and UUID do', async () => {
  const disk = new MemoryDisk(noise(2 * MiB));
  const { file, stored } = show(vdiView, disk);
  await rewriteHeader(file);
  expect(stored.size).toBe(0);
  await rewriteHeader(file, { 408: noise(16, 2) });
  expect(stored.get('vdi').length).toBeLessThan(32);
  const geometry = words(4, 16, 63);
  const header = await rewriteHeader(file, { 84: Buffer.from('note'), 392: noise(16, 3), 456: geometry });
  expectBytes(disk.bytes, noise(2 * MiB));

  const remounted = (other, options) => readRange(show(vdiView, other, options).file, 0, 512);
  expect(await remounted(disk, { stored })).toEqual(header);

  const grown = await remounted(zeros(5 * MiB), {});
  for (const [from, to] of [
    [84, 88],
    [392, 424],
  ])
    header.copy(grown, from, from, to);
  expect(await remounted(zeros(5 * MiB), { stored })).toEqual(grown);

  const uuid = 'ffffffff-89ab-4cde-8f01-23456789abcd';
  (await remounted(disk, { uuid })).copy(header, 392, 392, 424);
  expect(await remounted(disk, { stored, uuid })).toEqual(header);
});

test('header writes at the same time all last, and one that cannot be stored fails', async () => {
  const disk = new MemoryDisk(noise(512));
  const { file, stored } = show(vdiView, disk);
  await Promise.all([file.write(noise(16, 1), 392), file.write(noise(16, 2), 408)]);
  const full = show(vdiView, disk, { stored, set: () => Promise.reject(new Error('no room')) });
  await expect(full.file.write(noise(16, 3), 408)).rejects.toThrow('no room');
  expect(await readRange(full.file, 392, 32)).toEqual(Buffer.concat([noise(16, 1), noise(16, 2)]));
});

test.each(['', '02', '0100', '01017000010000000009', '01019800ff00000000'])(
  'the unreadable stored value "%s" is ignored with a warning',
  async (hex) => {
    const { file, logged } = show(vdiView, zeros(MiB), {
      stored: new Map([['vdi', Buffer.from(hex, 'hex')]]),
    });
    expectBytes(await readRange(file), await readRange(show(vdiView, zeros(MiB)).file));
    expect(logged).toEqual([expect.stringContaining('cannot be read')]);
  },
);

test("a whole header from xmount's cache gives its changes, but not its layout or identity", async () => {
  const whole = noise(512);
  const expected = await readRange(show(vdiView, zeros(MiB)).file, 0, 512);
  for (const [from, to] of [
    [80, 340],
    [348, 360],
    [408, 468],
  ])
    whole.copy(expected, from, from, to);
  const { file } = show(vdiView, zeros(MiB), { stored: new Map([['vdi.whole', whole]]) });
  expect(await readRange(file, 0, 512)).toEqual(expected);
});

test('a refused write changes nothing, and later ones work', async () => {
  const disk = new MemoryDisk(noise(1000));
  const { file, start, stored } = show(vdiView, disk);
  const before = await readRange(file);
  await expect(rewriteHeader(file, { 368: words(512), 408: noise(16) })).rejects.toThrow(
    'size, type or layout',
  );
  await expect(file.write(noise(512, 2), start + 512)).rejects.toMatchObject({ code: 'ENOSPC' });
  await expect(file.write(noise(512, 2), start - 256)).rejects.toMatchObject({ code: 'ENOSPC' });
  await expect(file.resize(TiB)).rejects.toThrow('cannot grow');
  await expect(file.resize(0)).rejects.toThrow('header or block map');
  expectBytes(await readRange(file), before);
  expect(stored.size).toBe(0);
  await file.write(Buffer.from('ok'), start);
  expect(disk.bytes.toString('latin1', 0, 2)).toBe('ok');
});
