import { chmodSync, renameSync, statSync, truncateSync, utimesSync } from 'node:fs';
import { split } from 'shlex';
import { expect, test } from 'vitest';
import { GiB, KiB, MiB, TiB } from '../../src/base/units.js';
import { createWriter } from '../../src/formats/vdi/write.js';
import { vdmount } from '../commands/in-process.js';
import { converted, edit, expectPlainErrors, layerAt, put, written } from '../support/containers.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, readRange } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { qemuImg, qemuIo } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const BLOCK = 64 * KiB;
const uuidOf = (id) =>
  Buffer.alloc(16, id)
    .toString('hex')
    .replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');

/** An image of 8 blocks, stored in reverse. `blocks` maps an index to bytes or 'zero', and is applied to `model`. */
function vdi(model, blocks, { id, parent = 0, prefix = 0, state = id + 100 }) {
  const head = Buffer.alloc(1024).fill(0xff, 512);
  const stored = [];
  for (const [key, content] of Object.entries(blocks).reverse()) {
    head.writeUInt32LE(content === 'zero' ? 0xfffffffe : stored.length, 512 + 4 * Number(key));
    if (content !== 'zero') stored.push(Buffer.concat([noise(prefix), content]));
    model.fill(content === 'zero' ? 0 : content, Number(key) * BLOCK, (Number(key) + 1) * BLOCK);
  }
  const fields = { 64: 0xbeda107f, 68: 0x10001, 72: 400, 76: parent ? 4 : 1, 340: 512, 344: 1024, 360: 512 };
  Object.assign(fields, { 368: model.length, 376: BLOCK, 380: prefix, 384: 8, 388: stored.length });
  for (const [offset, value] of Object.entries(fields)) head.writeUInt32LE(value, Number(offset));
  [id, state, parent, parent && parent + 100].forEach((byte, index) =>
    head.fill(byte, 392 + index * 16, 408 + index * 16),
  );
  return Buffer.concat([head, ...stored]);
}

/** A base and two snapshots, as VirtualBox lays them out. */
function machine() {
  const at = scratch();
  const model = Buffer.alloc(8 * BLOCK);
  const block = (seed) => noise(BLOCK, seed);
  const base = put(
    at('vm/base.vdi'),
    vdi(model, { 0: block(1), 1: block(2), 2: block(3), 7: block(4) }, { id: 1 }),
  );
  const snapshot = (id, blocks) =>
    put(at(`vm/Snapshots/{${uuidOf(id)}}.vdi`), vdi(model, blocks, { id, parent: id - 1 }));
  snapshot(2, { 1: block(5), 2: 'zero', 3: block(6) });
  return { at, model, base, top: snapshot(3, { 3: block(7), 4: block(8) }) };
}

test('a snapshot proves that it knew a private base a folder up', async () => {
  const { model, base, top } = machine();
  chmodSync(base, 0o600);
  await expectImage(top, model);
});

test.each([
  ['static=off', 'dynamic'],
  ['static=on', 'fixed'],
])("qemu-img's %s reads back", async (options, variant) => {
  const bytes = diskLike(4 * MiB + 1536).fill(0, MiB, 3 * MiB);
  const layer = await layerAt(await converted(scratch()('disk'), bytes, 'vdi', options));
  expect(layer).toMatchObject({
    format: 'vdi',
    variant,
    blockSize: MiB,
    qemuIncompatible: false,
    warnings: [],
  });
  await expectDisk(layer.disk, bytes);
});

test('a large sparse disk has its data where QEMU put it, and holes elsewhere', async () => {
  const path = scratch()('large.vdi');
  await qemuImg('create', '-f', 'vdi', path, TiB);
  await qemuIo(path, 'vdi', `write -P 7 ${TiB - 512} 512`, `write -P 9 ${5 * GiB} 512`);
  const { disk } = await layerAt(path);
  const data = [];
  for await (const { kind, offset } of disk.extents(0, TiB)) if (kind === 'data') data.push(offset);
  expect(data).toEqual([5 * GiB, TiB - MiB]);
  expect([...(await readRange(disk, TiB - 513, 2)), ...(await readRange(disk, 5 * GiB - 1, 2))]).toEqual([
    0, 7, 0, 9,
  ]);
});

test('other block sizes and block prefixes are read', async () => {
  const model = Buffer.alloc(8 * BLOCK);
  const image = vdi(model, { 2: noise(BLOCK, 1), 3: noise(BLOCK, 2), 5: 'zero' }, { id: 1, prefix: 512 });
  const layer = await layerAt(put(scratch()('disk.vdi'), image));
  expect(layer.qemuIncompatible).toBe(true);
  await expectDisk(layer.disk, model);
});

test('a chain of snapshots is found by UUID, whatever the base is called', async () => {
  const { at, model, base, top } = machine();
  put(at('vm/another.vdi'), vdi(Buffer.alloc(8 * BLOCK), {}, { id: 9 }));
  put(at('vm/a copy, since booted.vdi'), vdi(Buffer.alloc(8 * BLOCK), {}, { id: 1, state: 55 }));
  put(at('vm/empty.vdi'), '');
  renameSync(base, at('vm/nbd:base'));
  const layer = await layerAt(top);
  expect(layer).toMatchObject({ variant: 'differencing', qemuIncompatible: true, warnings: [] });
  expect([layer.ids.uuid, layer.parent.parent.name]).toEqual([uuidOf(3), 'nbd:base']);
  await expectDisk(layer.disk, model);
});

test('a parent that is missing, another disk or changed is named', async () => {
  const { at, model, base, top } = machine();
  renameSync(base, at('moved.vdi'));
  await expect(layerAt(top)).rejects.toThrow(new RegExp(`${uuidOf(1)}.* is missing.*--parent`));
  await expect(layerAt(top, { parent: [at('moved.vdi')] })).rejects.toThrow(
    `its UUID is ${uuidOf(1)}, not ${uuidOf(2)}`,
  );
  await expect(layerAt(top, { noRefs: true })).rejects.toThrow('--no-refs');
  renameSync(
    edit(at('moved.vdi'), (bytes) => bytes[408]++),
    base,
  );
  await expectImage(top, model);
});

test('a parent that a merge has changed opens, and one that was used on its own since must be accepted', async () => {
  const { base, top } = machine();
  edit(base, (bytes) => bytes[408]++);
  expect(await vdmount(['map', '--json', top])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('merged'),
  });
  const later = Date.now() / 1000 + 3600;
  utimesSync(base, later, later);
  const { code, stderr } = await vdmount(['map', '--json', top]);
  expect([code, stderr]).toEqual([1, expect.stringContaining('since this snapshot was last used')]);
  expect((await vdmount(['info', top])).code).toBe(0);
  const accept = split(/vdmount (rebase .*)/.exec(stderr)[1]);
  expect((await vdmount(accept)).code).toBe(0);
  expect(await vdmount(['map', '--json', top])).toMatchObject({ code: 0, stderr: '' });
});

test("over HTTP, a parent is found under VirtualBox's name for it", async () => {
  const { at, model, base } = machine();
  renameSync(base, at(`vm/Snapshots/{${uuidOf(1)}}.vdi`));
  await expectImage((await nginx(at())).url(`vm/Snapshots/{${uuidOf(3)}}.vdi`), model);
});

test('images that are each other’s parent are refused', async () => {
  const at = scratch();
  put(at('a.vdi'), vdi(Buffer.alloc(8 * BLOCK), {}, { id: 1, parent: 2 }));
  put(at('b.vdi'), vdi(Buffer.alloc(8 * BLOCK), {}, { id: 2, parent: 1 }));
  await expect(layerAt(at('a.vdi'))).rejects.toThrow('loop');
});

test('what a truncated file lacks is an error, or zeros on request', async () => {
  const { base } = machine();
  truncateSync(base, statSync(base).size - BLOCK);
  await expect(readRange((await layerAt(base)).disk, 0, 512)).rejects.toThrow('truncated');
  expectBytes(await readRange((await layerAt(base, { onCorrupt: 'zero' })).disk, 0, 512), Buffer.alloc(512));
});

test.each([
  [68, 2, 'version 0'],
  [76, 9, 'type 9'],
  [376, 0, 'block size 0'],
  [384, 7, 'too short'],
  [384, 0xffffffff, 'overlap'],
])('a header with %i set to %i is refused', async (offset, value, message) => {
  const path = edit(machine().base, (bytes) => bytes.writeUInt32LE(value, offset));
  await expect(layerAt(path)).rejects.toThrow(message);
});

test('random damage gives plain errors', () =>
  expectPlainErrors(machine().top, 'vdi', [
    [64, 20],
    [340, 116],
    [512, 32],
  ]));

test.each(['off', 'on'])('qemu-img accepts what is written with static=%s', async (value) => {
  const at = scratch();
  const bytes = noise(5 * MiB + 700)
    .fill(0, 0, MiB)
    .fill(0, 3 * MiB, 5 * MiB);
  const pieces = [
    [MiB, bytes.subarray(MiB, 3 * MiB)],
    [5 * MiB, bytes.subarray(5 * MiB)],
  ];
  const path = await written(createWriter, at('new.vdi'), bytes.length, pieces, { static: value });
  await qemuImg('check', path);
  await qemuImg('compare', '-F', 'raw', path, put(at('raw'), bytes));
  expect(statSync(path).size).toBe((value === 'on' ? 7 : 4) * MiB);
  await expectImage(path, Buffer.concat([bytes], 5 * MiB + 1024));
});

test('a map longer than the writer keeps in memory is right, and unknown options are refused', async () => {
  const at = scratch();
  const pieces = [
    [0, Buffer.alloc(MiB, 1)],
    [600 * GiB, Buffer.alloc(MiB, 2)],
  ];
  const path = await written(createWriter, at('new.vdi'), TiB + MiB, pieces);
  await qemuImg('check', path);
  await qemuIo(path, 'vdi', 'read -P 1 0 1M', 'read -P 0 512G 1M', 'read -P 2 600G 1M', 'read -P 0 1T 1M');
  await expect(written(createWriter, at('bad'), MiB, [], { compat: '1.1' })).rejects.toThrow(
    'not compat=1.1',
  );
});
