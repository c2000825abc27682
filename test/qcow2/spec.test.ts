// The corners of the format that QEMU's tools do not produce, made by changing the bytes of what they do.
import { readFileSync, writeFileSync } from 'node:fs';
import { deflateRawSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { createSnapshot } from '../../src/formats/qcow2/edit/changes.js';
import { changeBitmap } from '../../src/commands/edit/bitmap.js';
import { check } from '../../src/commands/inspect/check.js';
import { editQcow2 } from '../../src/commands/edit/local-qcow2.js';
import { rebase } from '../../src/commands/edit/rebase.js';
import { expectBytes, expectImage, noise } from '../support/data.js';
import { expectQcow2, overlayOn, qemuRead } from '../support/qcow2.js';
import { attempt, qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { headerOf, patch } from './bytes.js';

const CLUSTER = 4096;
const BASE = { name: 'base.raw', format: 'raw' };
let made;

/** An image with a snapshot that has an L2 table of its own, and a bitmap with bits set. `spoil` gets their places. */
async function spoiled(spoil) {
  const at = scratch('/dev/shm');
  const path = at('disk.qcow2');
  if (!made) {
    await qemuImg('create', '-f', 'qcow2', '-o', `cluster_size=${CLUSTER}`, path, '1M');
    await qemuIo(path, 'qcow2', 'write -P 1 0 8k');
    await qemuImg('snapshot', '-c', 'cafe', path);
    await qemuImg('bitmap', '--add', path, 'nuee');
    await qemuIo(path, 'qcow2', 'write -P 2 4k 8k');
    made = readFileSync(path);
  }
  const bytes = Buffer.concat([made], made.length + 64);
  const follow = (pointer) => bytes.readUInt32BE(pointer + 4);
  const extension = bytes.indexOf('23852875', 0, 'hex') + 8;
  const [l1, refTable, snapshot, directory] = [40, 48, 64, extension + 16].map(follow);
  const [l2, oldL1, bitmapTable] = [l1, snapshot, directory].map(follow);
  const point = (pointer, offset) => bytes.writeUInt32BE(offset, pointer + 4);
  spoil({
    bytes,
    point,
    extension,
    l1,
    l2,
    refTable,
    snapshot,
    oldL1,
    oldL2: follow(oldL1),
    directory,
    bitmapTable,
  });
  writeFileSync(path, bytes);
  return path;
}

const infoOf = async (path) => JSON.parse(await qemuImg('info', '--output=json', path));

test.each([
  ["a snapshot's data on the L1 table", ({ point, oldL2, l1 }) => point(oldL2 + 8, l1)],
  ["a snapshot's data on its own L2 table", ({ point, oldL2 }) => point(oldL2 + 8, oldL2)],
  ['a snapshot that has the active L1 table', ({ point, snapshot, l1 }) => point(snapshot, l1)],
  ['reserved bits in an L1 entry', ({ bytes, l1 }) => (bytes[l1 + 7] = 2)],
  ["reserved bits in a snapshot's L1 entry", ({ bytes, oldL1 }) => (bytes[oldL1] |= 1)],
  ["reserved bits in a snapshot's L2 entry", ({ bytes, oldL2 }) => (bytes[oldL2 + 7] = 2)],
  ['reserved bits in the refcount table', ({ bytes, refTable }) => (bytes[refTable + 7] = 1)],
  [
    'a snapshot without the size that version 3 demands',
    ({ bytes, snapshot }) => bytes.fill(0, snapshot + 36, snapshot + 72).write('1cafe', snapshot + 40),
  ],
])('check finds and repairs %s', async (_, spoil) => {
  const path = await spoiled(spoil);
  const [now, then] = [await qemuRead(path), await qemuRead(path, '-l', 'cafe')];
  expect((await attempt('qemu-img', ['check', path])).code).toBe(2);
  expect((await check(path)).corruptions).toBeGreaterThan(0);
  expect(await check(path, { repair: 'all' })).toMatchObject({ corruptions: 0, leaks: 0 });
  await expectQcow2(path, now);
  expectBytes(await qemuRead(path, '-l', 'cafe'), then, 'the snapshot');
  expect((await infoOf(path))['format-specific'].data.bitmaps).toMatchObject([{ flags: ['auto'] }]);
});

test('a repair moves compressed data off a table', async () => {
  const packed = deflateRawSync(Buffer.alloc(CLUSTER, 3));
  const path = await spoiled(({ bytes, point, l1, l2 }) => {
    packed.copy(bytes, l1 + 512);
    bytes[l2 + 24] = 0x40;
    point(l2 + 24, l1 + 512);
  });
  const content = await qemuRead(path);
  expect(content[3 * CLUSTER]).toBe(3);
  expect(await check(path, { repair: 'all' })).toMatchObject({ corruptions: 0, leaks: 0 });
  await expectQcow2(path, content);
});

test('a repair flags a bitmap whose bits lie on a table', async () => {
  const path = await spoiled(({ point, bitmapTable, l2 }) => point(bitmapTable, l2));
  const content = await qemuRead(path);
  expect(await check(path, { repair: 'all' })).toMatchObject({ corruptions: 0, leaks: 0 });
  await expectQcow2(path, content);
  expect((await infoOf(path))['format-specific'].data.bitmaps).toMatchObject([{ flags: ['in-use', 'auto'] }]);
});

test.each([
  ['counts no entry', ({ bytes, extension }) => bytes.writeUInt32BE(0, extension), 'count of entries'],
  ['is longer than its entries', ({ point, extension }) => point(extension + 8, 64), 'count of entries'],
  ['leads to a reserved bit', ({ bytes, bitmapTable }) => (bytes[bitmapTable] = 1), 'impossible entry'],
  [
    'leads to bits and all ones at once',
    ({ bytes, bitmapTable }) => (bytes[bitmapTable + 7] = 1),
    'impossible entry',
  ],
  ['leads to unaligned bits', ({ bytes, bitmapTable }) => (bytes[bitmapTable + 6] |= 2), 'impossible entry'],
])('a bitmap directory that %s is refused', async (_, spoil, message) => {
  const [path, other] = [await spoiled(spoil), await spoiled(() => {})];
  expect((await attempt('qemu-img', ['check', path])).code).toBe(1);
  await expect(check(path)).rejects.toThrow(message);
  const merging = changeBitmap(other, 'nuee', [{ kind: 'merge', source: 'nuee' }], { sourceFile: path });
  await expect(merging).rejects.toThrow(message);
});

test('names that are not UTF-8 keep their bytes', async () => {
  const path = await spoiled(({ bytes, snapshot, directory }) => {
    bytes.write('café', bytes.indexOf('cafe', snapshot), 'latin1');
    bytes.write('nuée', bytes.indexOf('nuee', directory), 'latin1');
  });
  await editQcow2(path, {}, (draft) => createSnapshot(draft, 'thé'));
  await changeBitmap(path, 'other', [{ kind: 'add' }]);
  const listed = await run('qemu-img', ['snapshot', '-l', path], { encoding: 'latin1' });
  expect(listed).toMatch(/1 +café [^]*2 +thÃ© /);
  await run('sh', ['-c', `qemu-img bitmap --remove "$0" "$(printf 'nu\\351e')"`, path]);
});

test('unknown autoclear bits go before a rewrite uses any cluster, and with any new header', async () => {
  const path = await spoiled(({ bytes }) => (bytes[88] = 0x80));
  await editQcow2(path, {}, async () => expect((await headerOf(path)).autoclear).toBe(1n));
  patch(path, (bytes) => (bytes[88] = 0x80));
  await rebase(path, BASE, { unsafe: true });
  expect((await headerOf(path)).autoclear).toBe(1n);
});

test('neither an image marked corrupt nor one with a raw data file gets a base', async () => {
  const [corrupt, raw] = [await spoiled(({ bytes }) => (bytes[79] = 2)), scratch()('raw.qcow2')];
  await qemuImg('create', '-f', 'qcow2', '-o', `data_file=${raw}.data,data_file_raw=on`, raw, '1M');
  for (const [path, message] of [
    [corrupt, 'marked as corrupt'],
    [raw, 'data_file_raw=on cannot have a base'],
  ]) {
    expect((await attempt('qemu-img', ['rebase', '-u', '-b', 'base.raw', '-F', 'raw', path])).code).toBe(1);
    const before = readFileSync(path);
    await expect(rebase(path, BASE, { unsafe: true })).rejects.toThrow(message);
    expectBytes(readFileSync(path), before);
  }
});

test('of two extensions of one type the last counts, as in QEMU', async () => {
  const path = await overlayOn(scratch('/dev/shm'), noise(CLUSTER));
  patch(path, (bytes) => {
    const name = bytes.readUInt32BE(12);
    bytes.copyWithin(128, 112, name + BASE.name.length).write('vdi', 120);
    bytes.writeUInt32BE(name + 16, 12);
  });
  expectBytes(await qemuRead(path), noise(CLUSTER));
  await expectImage(path, noise(CLUSTER));
});
