import { chmodSync, readFileSync, renameSync } from 'node:fs';
import { expect, test } from 'vitest';
import { GiB, KiB, MiB, TiB } from '../../src/base/units.js';
import { converted, expectPlainErrors, layerAt, put, scribble } from '../support/containers.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, readRange } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { attempt, qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { readWithLibvhdi } from '../support/vhdimount.js';
import {
  guidOf,
  HEADERS,
  LOG,
  logEntry,
  METADATA,
  REGION_TABLES,
  reseal,
  TABLE,
  u32,
  u64,
  vhdx,
} from '../support/vhdx.js';

const blockOf = (model, index) => model.subarray(index * MiB, (index + 1) * MiB);
const whole = (model) => Array.from({ length: model.length / MiB }, (_, index) => blockOf(model, index));
const partial = (bytes, seed, sector) => ({ bytes, sectors: scribble(bytes, seed, { sector }) });
const linkTo = (id, path) => ({ parent_linkage: `{${guidOf(id)}}`, relative_path: path });
const open = (image, options = {}) => layerAt(put(scratch()('disk.vhdx'), image), options);
/** The first page of a block table in which block n is stored at `places[n]` MiB. */
const tablePage = (...places) => Buffer.concat([u64(...places.map((place) => place * MiB + 6))], 4096);

test('a checkpoint proves that it knew a private base in another folder', async () => {
  const [at, model] = [scratch(), diskLike(2 * MiB)];
  chmodSync(put(at('disks/base.vhdx'), vhdx(model.length, whole(model))), 0o600);
  const on = (id) =>
    put(at('vm/1.avhdx'), vhdx(model.length, {}, { id: 2, link: linkTo(id, '..\\disks\\base.vhdx') }));
  await expectImage(on(1), model);
  await expect(layerAt(on(7))).rejects.toThrow();
});

test.each([
  ['dynamic', 'block_size=1M'],
  ['dynamic', 'block_size=2M,block_state_zero=off,log_size=2M'],
  ['fixed', 'block_size=1M'],
])("qemu-img's %s image with %s reads back", async (variant, options) => {
  const bytes = diskLike(5 * MiB + 1536).fill(0, 2 * MiB, 4 * MiB);
  const layer = await layerAt(
    await converted(scratch()('disk'), bytes, 'vhdx', `subformat=${variant},${options}`),
  );
  expect(layer).toMatchObject({
    format: 'vhdx',
    variant,
    sectorSize: 512,
    qemuIncompatible: false,
    warnings: [],
  });
  await expectDisk(layer.disk, bytes);
});

test("a large disk's blocks are found between the entries for sector bitmaps", async () => {
  const path = scratch()('large.vhdx');
  const places = [4 * GiB - 8 * MiB, 4 * GiB, 8 * TiB - 8 * MiB];
  await qemuImg('create', '-f', 'vhdx', '-o', 'block_size=8M', path, 8 * TiB);
  await qemuIo(path, 'vhdx', ...places.map((offset, index) => `write -P ${index + 1} ${offset} 512`));
  const { disk } = await layerAt(path);
  let data = 0;
  for await (const { kind, length } of disk.extents(0, disk.size)) if (kind === 'data') data += length;
  expect(data).toBe(24 * MiB);
  for (const [index, offset] of places.entries())
    expect([...(await readRange(disk, offset - 1, 2))]).toEqual([0, index + 1]);
});

test.each([512, 4096])('a chain with sectors of %i bytes reads as libvhdi reads it', async (sector) => {
  const at = scratch();
  const model = noise(4 * MiB);
  put(at('base.vhdx'), vhdx(model.length, whole(model), { sector }));
  const layerOn = (id, name, blocks) =>
    vhdx(model.length, blocks, {
      id,
      sector,
      link: { ...linkTo(id - 1, `.\\${name}`), absolute_win32_path: `C:\\${name}` },
    });
  put(
    at('1.avhdx'),
    layerOn(2, 'base.vhdx', { 0: partial(blockOf(model, 0), 1, sector), 1: blockOf(model, 1).fill('whole') }),
  );
  put(
    at('2.avhdx'),
    layerOn(
      3,
      '1.avhdx',
      [0, 1, 2].map((index) => partial(blockOf(model, index), 2 + index, sector)),
    ),
  );
  const layer = await layerAt(at('2.avhdx'));
  expect(layer).toMatchObject({ variant: 'differencing', sectorSize: sector, qemuIncompatible: true });
  await expectDisk(layer.disk, model);
  expectBytes(await readWithLibvhdi(at('2.avhdx')), model);
});

test.each([512, 4096])(
  'a later chunk with sectors of %i bytes uses its own bitmap, and zero blocks hide the parent',
  async (sector) => {
    const at = scratch();
    const first = (2 ** 23 * sector) / MiB - 1;
    const model = noise(5 * MiB);
    const from = (blocks) => Object.fromEntries(blocks.map((block, index) => [first + index, block]));
    put(at('base.vhdx'), vhdx(40 * GiB, from(whole(model)), { sector }));
    const blocks = [partial(blockOf(model, 0), 1, sector), 0, partial(blockOf(model, 2), 2, sector), 2, 3];
    const { disk } = await layerAt(
      put(at('top'), vhdx(40 * GiB, from(blocks), { id: 2, sector, link: linkTo(1, 'base.vhdx') })),
    );
    expectBytes(await readRange(disk, first * MiB, 5 * MiB), model.fill(0, 3 * MiB));
  },
);

test('the parent is checked by its data write GUID and sector size, and found over HTTP', async () => {
  const at = scratch();
  const model = noise(MiB);
  const base = put(at('Virtual Hard Disks/base.vhdx'), vhdx(MiB, [model], { id: 0xab }));
  const link = linkTo(0xab, '..\\Virtual Hard Disks\\base.vhdx');
  const child = (keys, sector = 512) =>
    put(at('vm/top'), vhdx(MiB, {}, { id: 2, sector, link: { ...link, ...keys } }));
  const other = { parent_linkage: `{${guidOf(9)}}` };
  await expect(layerAt(child(other))).rejects.toThrow(/base.vhdx is not its parent.*abababab.*09090909/);
  await expect(layerAt(child({}, 4096))).rejects.toThrow('its sectors have 512 bytes, not 4096');
  const top = child({ ...other, parent_linkage2: link.parent_linkage.toUpperCase() });
  await expectImage((await nginx(at())).url('vm/top'), model);
  renameSync(base, at('vm/moved.vhdx'));
  await expect(layerAt(top)).rejects.toThrow(`its parent ${link.relative_path} is missing`);
  await expectImage(child({ volume_path: `\\\\?\\Volume{${guidOf(5)}}\\moved.vhdx` }), model);
});

test('a pending log reads as QEMU replays it, and the file is untouched', async () => {
  const at = scratch();
  const model = noise(3 * MiB);
  const image = vhdx(model.length, whole(model));
  logEntry(image, {
    at: 0,
    sequence: 5,
    writes: [
      [TABLE, tablePage(5, 4, 6)],
      [6 * MiB, 12 * KiB],
    ],
  });
  logEntry(image, { at: 8 * KiB, tail: 0, sequence: 6, writes: [[6 * MiB + 4096, noise(4096, 2)]] });
  const layer = await layerAt(put(at('dirty.vhdx'), image));
  expect(layer).toMatchObject({ qemuIncompatible: true, warnings: [expect.stringContaining('2 replayed')] });
  await qemuImg('check', '-r', 'all', put(at('replayed.vhdx'), image));
  await qemuImg('convert', at('replayed.vhdx'), at('raw'));
  expectBytes(blockOf(readFileSync(at('raw')), 0), blockOf(model, 1));
  await expectDisk(layer.disk, readFileSync(at('raw')));
  expectBytes(readFileSync(at('dirty.vhdx')), image);
});

test('only the newest whole sequence is replayed, from its tail, round the end of the log', async () => {
  const model = noise(2 * MiB);
  const image = vhdx(3 * MiB, whole(model));
  const spoil = [[4 * MiB, MiB]];
  const sequence = 2 ** 32 + 10;
  const tail = MiB - 4096;
  logEntry(image, { at: 400 * KiB, sequence: 3, writes: spoil });
  logEntry(image, { at: 500 * KiB, sequence: sequence + 50, writes: spoil, guid: 8 });
  logEntry(image, { at: tail - 4096, sequence: sequence - 1, writes: spoil });
  logEntry(image, { at: tail, sequence, writes: [[TABLE, tablePage(5, 4, 6)]] });
  const many = Array.from({ length: 130 }, (_, index) => [5 * MiB + index * 4096, 4096]);
  logEntry(image, { at: 4096, tail, sequence: sequence + 1, writes: many, last: 7 * MiB });
  logEntry(image, { at: 12 * KiB, tail, sequence: sequence + 2, writes: [[TABLE, tablePage(4)]] });
  image[LOG + 17 * KiB]++;
  const expected = Buffer.concat([blockOf(model, 1), blockOf(model, 0)], 3 * MiB).fill(0, 0, 130 * 4096);
  await expectDisk((await open(image)).disk, expected);
});

test('a log with no entry of its own is empty', async () => {
  const image = logEntry(vhdx(MiB, [noise(MiB)]), { at: 0, sequence: 1, writes: [[TABLE, 4096]], guid: 8 });
  await expectDisk((await open(image)).disk, noise(MiB));
});

test('the newer header counts, and damaged copies are passed over', async () => {
  const image = vhdx(MiB, [noise(MiB)]);
  reseal(image.fill(9, HEADERS[0] + 32, HEADERS[0] + 48));
  expect((await open(image)).ids.dataWriteGuid).toBe(guidOf(1));
  for (const at of [HEADERS[1], REGION_TABLES[0]]) image[at + 20]++;
  const layer = await open(image);
  expect([layer.ids.dataWriteGuid, layer.warnings.length]).toEqual([guidOf(9), 1]);
  await expectDisk(layer.disk, noise(MiB));
});

const set =
  (bytes, ...places) =>
  (image) => {
    for (const at of places) bytes.copy(image, at);
    reseal(image);
  };
const inBoth = (starts, offset) => starts.map((start) => start + offset);
/** Adds a sixth metadata item, of an unknown kind. */
const withItem = (entry) => (image) => {
  image[METADATA + 10]++;
  Buffer.concat([Buffer.alloc(16, 9), entry]).copy(image, METADATA + 6 * 32);
};

test.each([
  ['an empty log of an unknown version', set(u32(0x10001), ...inBoth(HEADERS, 64))],
  ['an empty log with no place', set(Buffer.alloc(12), ...inBoth(HEADERS, 68))],
])('%s is read, and known to be beyond QEMU', async (_, change) => {
  const image = vhdx(MiB, [noise(MiB)]);
  change(image);
  const path = put(scratch()('disk.vhdx'), image);
  const layer = await layerAt(path);
  await expectDisk(layer.disk, noise(MiB));
  expect([layer.qemuIncompatible, (await attempt('qemu-img', ['info', path])).code]).toEqual([true, 1]);
});

test.each([
  ['nonsense in the older header', set(u64(2n ** 63n), HEADERS[0] + 72), []],
  ["a user's item that is empty", withItem(u32(0, 0, 1)), []],
  ['an odd physical sector size', set(u32(520), METADATA + 64 * KiB + 64), [/sector size 520 is not valid/]],
])('%s changes no data', async (_, change, warnings) => {
  const image = vhdx(MiB, [noise(MiB)]);
  change(image);
  const layer = await open(image);
  await expectDisk(layer.disk, noise(MiB));
  expect(layer.warnings).toEqual(warnings.map((pattern) => expect.stringMatching(pattern)));
});

test('a parent locator with a key twice is refused', async () => {
  const image = vhdx(MiB, {}, { link: { ...linkTo(1, 'one'), relative_patX: 'two' } });
  image.write('relative_path', image.indexOf('relative_patX', 0, 'utf16le'), 'utf16le');
  await expect(open(image)).rejects.toThrow('has the key relative_path twice');
});

test.each([
  ['both copies of the VHDX header', (image) => HEADERS.forEach((at) => image[at + 99]++)],
  ['version 2', set(u32(0x20000), ...inBoth(HEADERS, 64))],
  ['unknown region', set(u32(1), ...inBoth(REGION_TABLES, 16))],
  ['overlap', set(u64(LOG), ...inBoth(REGION_TABLES, 32))],
  ['claims 2048 entries', set(u32(2048), ...inBoth(REGION_TABLES, 8))],
  ['unknown metadata item', set(u32(1), METADATA + 32)],
  ['metadata items overlap', withItem(u32(64 * KiB + 16, 8, 1))],
  ['block size 3145728', set(u32(3 * MiB), METADATA + 64 * KiB)],
  ['too short', set(u64(TiB), METADATA + 64 * KiB + 16)],
  ['sector size 1024', set(u32(1024), METADATA + 64 * KiB + 48)],
  ['the state 7', set(u64(4 * MiB + 7), TABLE)],
  ['a block overlaps', set(u64(METADATA + 6), TABLE)],
  ['past the end', set(u64(5 * MiB + 6), TABLE)],
  ['is truncated', (image) => logEntry(image, { at: 0, sequence: 1, flushed: 6 * MiB })],
  ['entries are damaged', (image) => logEntry(image, { at: 0, tail: 8192, sequence: 1 })],
  ['its entries are damaged', (image) => logEntry(image, { at: 0, sequence: 1 })[LOG + 999]++],
])('damage is named: %s', async (message, change) => {
  const image = vhdx(MiB, [noise(MiB)]);
  change(image);
  await expect(open(image).then(({ disk }) => readRange(disk))).rejects.toThrow(message);
});

test('random damage gives plain errors', async () => {
  const at = scratch();
  put(at('base'), vhdx(MiB, {}));
  const image = vhdx(MiB, [partial(noise(MiB), 1, 512)], { id: 2, link: linkTo(1, 'base') });
  const ranges = [
    [HEADERS[1] + 48, 32],
    [REGION_TABLES[0] + 8, 72],
    [METADATA, 224],
    [METADATA + 64 * KiB, 130],
    [TABLE, 8],
    [TABLE + 4096 * 8, 8],
  ];
  await expectPlainErrors(put(at('top'), image), 'vhdx', ranges, reseal);
});
