import { readFileSync, renameSync, statSync, truncateSync } from 'node:fs';
import { expect, test } from 'vitest';
import { GiB, KiB, MiB } from '../../src/base/units.js';
import { createWriter } from '../../src/formats/vhd/write.js';
import {
  converted,
  edit,
  expectPlainErrors,
  layerAt,
  put,
  scribble,
  written,
} from '../support/containers.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, readRange } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { qemuImg, qemuIo, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { readWithLibvhdi } from '../support/vhdimount.js';
import { warningsFor } from '../support/warnings.js';

const utf16le = (text) => Buffer.from(text, 'utf16le');
const utf16be = (text) => utf16le(text).swap16();

function sum(bytes, at) {
  bytes.writeInt32BE(~bytes.fill(0, at, at + 4).reduce((total, byte) => total + byte), at);
}

/** An image that holds `sectors` of `model`, and junk in the rest of their blocks. */
function vhd(model, sectors, { id, parent = 0, name = '', locators = {}, blockSize = 2 * MiB }) {
  const head = Buffer.alloc(4096).fill(0xff, 1536, 2048);
  const [footer, header] = [head.subarray(0, 512), head.subarray(512, 1536)];
  footer.write('conectix\0\0\0\x02\0\x01\0\0\0\0\0\0\0\0\x02\0\0\0\0\0win ', 'latin1');
  for (const offset of [44, 52]) footer.writeUInt32BE(model.length, offset);
  footer.writeUInt32BE(parent ? 4 : 3, 60);
  footer.fill(id, 68, 84);
  header.fill(0xff, 8, 16).fill(parent, 40, 56).write('cxsparse');
  [1536, 0x10000, Math.ceil(model.length / blockSize), blockSize].forEach((value, index) =>
    header.writeUInt32BE(value, 20 + index * 4),
  );
  utf16be(name).copy(header, 64);
  Object.entries(locators).forEach(([code, bytes], index) => {
    const entry = header.subarray(576 + index * 24);
    entry.write(code);
    [512, bytes.length, 0, 0, 2048 + index * 512].forEach((value, field) =>
      entry.writeUInt32BE(value, 4 + field * 4),
    );
    bytes.copy(head, 2048 + index * 512);
  });
  const blocks = new Map();
  const perBlock = blockSize / 512;
  for (const sector of sectors) {
    const [index, within] = [Math.floor(sector / perBlock), sector % perBlock];
    if (!blocks.has(index)) {
      head.writeUInt32BE(8 + blocks.size * (1 + perBlock), 1536 + index * 4);
      blocks.set(index, Buffer.alloc(512 + blockSize).fill('junk', 512));
    }
    blocks.get(index)[within >> 3] |= 0x80 >> (within & 7);
    model.copy(blocks.get(index), 512 + within * 512, sector * 512, (sector + 1) * 512);
  }
  sum(footer, 64);
  sum(header, 36);
  return Buffer.concat([head, ...blocks.values(), footer]);
}

/** A small base at `basePath`, and a child in vm/ that records it as `link` says. */
function pair(basePath, link) {
  const at = scratch();
  const model = Buffer.alloc(512 * KiB);
  const blockSize = 64 * KiB;
  const base = put(at(basePath), vhd(model, scribble(model, 1), { id: 1, blockSize }));
  const top = put(
    at('vm/top.avhd'),
    vhd(model, scribble(model, 2), { id: 2, parent: 1, blockSize, ...link }),
  );
  return { at, model, base, top };
}

test.each([
  ['dynamic', 'on'],
  ['dynamic', 'off'],
  ['fixed', 'on'],
  ['fixed', 'off'],
])("qemu-img's %s image with force_size=%s reads back", async (variant, force) => {
  const bytes = diskLike(5 * MiB + 1536).fill(0, 2 * MiB, 4 * MiB);
  const path = await converted(scratch()('disk'), bytes, 'vpc', `subformat=${variant},force_size=${force}`);
  const size = JSON.parse(await qemuImg('info', '-f', 'vpc', '--output=json', path))['virtual-size'];
  const layer = await layerAt(path);
  expect(layer).toMatchObject({ format: 'vhd', variant, qemuIncompatible: false, warnings: [] });
  await expectDisk(layer.disk, Buffer.concat([bytes], size));
});

test.each([
  ['vpc ', 30 * 4 * 17 * 512, false],
  ['win ', MiB, false],
  ['vbox', MiB, true],
])('the creator "%s" means a size of %i', async (creator, size, qemuIncompatible) => {
  const path = edit(
    await converted(scratch()('disk'), noise(MiB), 'vpc', 'subformat=fixed,force_size'),
    (bytes) => {
      bytes.write(creator, MiB + 28);
      bytes.writeUInt32BE(0x001e0411, MiB + 56);
      sum(bytes.subarray(MiB), 64);
    },
  );
  expect(await layerAt(path)).toMatchObject({ disk: { size }, qemuIncompatible });
  const inQemu = JSON.parse(await qemuImg('info', '-f', 'vpc', '--output=json', path))['virtual-size'];
  // QEMU 7.2 goes by the geometry for a creator that it does not know, and QEMU 10 no longer does.
  expect([size, ...(qemuIncompatible ? [30 * 4 * 17 * 512] : [])]).toContain(inQemu);
});

test('only a footer for the whole file makes a fixed image, whatever the guest wrote', async () => {
  const { at, base } = pair('base.vhd', {});
  const inner = readFileSync(base);
  const fixed = readFileSync(await converted(at('fixed'), inner, 'vpc', 'subformat=fixed,force_size'));
  await expectImage(at('fixed'), inner);
  await expectImage(put(at('short footer'), fixed.subarray(0, -1)), inner);
  for (const stored of [fixed, inner]) {
    expect((await layerAt(put(at('raw'), Buffer.concat([noise(512), stored])))).format).toBe('raw');
  }
  await expect(layerAt(put(at('cut'), fixed.subarray(4096)), { format: 'vhd' })).rejects.toThrow(
    'shorter than',
  );
  await expect(layerAt(put(at('none'), noise(4096)), { format: 'vhd' })).rejects.toThrow('no footer');
});

test('a chain on a base from qemu-img reads as libvhdi reads it', async () => {
  const at = scratch();
  const model = diskLike(5 * MiB);
  edit(await converted(at('0.vhd'), model, 'vpc', 'force_size'), (bytes) => {
    for (const footer of [bytes.subarray(0, 512), bytes.subarray(-512)]) sum(footer.fill(1, 68, 84), 64);
  });
  // libvhdi 20210425 takes every bit after the first set one in a byte as set, so these bytes are whole.
  const pages = (seed, from) =>
    [...scribble(model, seed, { from, sector: 4096 })].flatMap((page) =>
      Array.from({ length: 8 }, (_, index) => page * 8 + index),
    );
  put(at('1.vhd'), vhd(model, pages(1, 0), { id: 2, parent: 1, name: '0.vhd' }));
  put(at('2.vhd'), vhd(model, pages(2, 3 * MiB), { id: 3, parent: 2, name: '1.vhd' }));
  const layer = await layerAt(at('2.vhd'));
  expect(layer).toMatchObject({
    variant: 'differencing',
    qemuIncompatible: true,
    backing: { name: '1.vhd' },
    warnings: [],
  });
  await expectDisk(layer.disk, model);
  expectBytes(await readWithLibvhdi(at('2.vhd')), model);
});

test.each([
  ['a relative locator', 'disks/bäse.vhd', { name: 'x', locators: { W2ru: utf16le('..\\disks\\bäse.vhd') } }],
  ['a big-endian locator', 'disks/一二.vhd', { locators: { W2ru: utf16be('.\\..\\disks\\一二.vhd\0') } }],
  ["an absolute locator's file name", 'vm/base.vhd', { locators: { W2ku: utf16le('D:\\VMs\\base.vhd') } }],
  ["a stale locator's file name", 'vm/base.vhd', { locators: { W2ru: utf16le('..\\gone\\base.vhd') } }],
  ['a URL', 'old disks/b.vhd', { locators: { MacX: Buffer.from('file://../old%20disks/b.vhd') } }],
  ['a name in another case', 'vm/Base.VHD', { name: '\\\\server\\share\\base.vhd' }],
])('the parent is found by %s', async (_, basePath, link) => {
  const { model, top } = pair(basePath, link);
  await expectImage(top, model);
});

test.each([
  ['in the folder above', 'system.vhd'],
  ['beside it', 'vm/Other.AVHD'],
])('a parent whose recorded name is stale is found by its UUID %s', async (_, basePath) => {
  const { at, model, top } = pair(basePath, { name: 'stale.vhd' });
  put(at('vm/stale.vhd'), vhd(model, [], { id: 7 }));
  put(at('a short one.vhd'), noise(100));
  await expectImage(top, model);
});

test('a fixed parent is found by the UUID at its end, but not on a server', async () => {
  const at = scratch();
  const model = noise(512 * KiB);
  edit(await converted(at('system.vhd'), model, 'vpc', 'subformat=fixed,force_size'), (bytes) =>
    sum(bytes.subarray(-512).fill(1, 68, 84), 64),
  );
  put(at('Snapshots/top.vhd'), vhd(model, scribble(model, 1), { id: 2, parent: 1, name: 'stale.vhd' }));
  await expectImage(at('Snapshots/top.vhd'), model);
  const server = await nginx(at());
  await expect(layerAt(server.url('Snapshots/top.vhd'))).rejects.toThrow(
    "its parent stale.vhd was not found, and a server's folders cannot be searched; pass --parent",
  );
  await expectImage(server.url('Snapshots/top.vhd'), model, { parent: [server.url('system.vhd')] });
});

test('a chain reads over HTTP', async () => {
  const { at, model } = pair('the base.vhd', { locators: { W2ru: utf16le('..\\the base.vhd') } });
  await expectImage((await nginx(at())).url('vm/top.avhd'), model);
});

test('a missing or wrong parent is named, and --parent finds one that moved', async () => {
  const { at, model, base, top } = pair('vm/base.vhd', { name: 'C:\\base.vhd' });
  renameSync(base, at('moved'));
  await expect(layerAt(top)).rejects.toThrow('its parent C:\\base.vhd is missing');
  put(base, vhd(model, [], { id: 7 }));
  await expect(layerAt(top)).rejects.toThrow(/base.vhd is not its parent: its UUID is 07.*, not 01/);
  await expectImage(top, model, { parent: [at('moved')] });
});

test.each([
  ['wrong checksums', (bytes) => [64, 548, bytes.length - 448].forEach((at) => bytes[at]++), 2],
  ['no last footer', (bytes) => bytes.fill(0, bytes.length - 512), 1],
  ['no first footer', (bytes) => bytes.fill(0, 0, 512), 0],
])('an image with %s is read', async (_, change, warnings) => {
  const model = Buffer.alloc(MiB);
  const layer = await layerAt(
    edit(put(scratch()('disk'), vhd(model, scribble(model, 1), { id: 1 })), change),
  );
  expect([layer.warnings.length, layer.qemuIncompatible]).toEqual([warnings, true]);
  await expectDisk(layer.disk, model);
});

test('lost blocks are errors, or zeros on request', async () => {
  const { base } = pair('base.vhd', {});
  edit(base, (bytes) => bytes.writeUInt32BE(2, 1536));
  await expect(readRange((await layerAt(base)).disk, 0, 512)).rejects.toThrow('overlaps');
  truncateSync(base, 4096);
  await expect(readRange((await layerAt(base)).disk, 64 * KiB)).rejects.toThrow('truncated');
  expectBytes(await readRange((await layerAt(base, { onCorrupt: 'zero' })).disk), Buffer.alloc(512 * KiB));
});

test('random damage gives plain errors', async () => {
  const { top } = pair('vm/base.vhd', { locators: { W2ru: utf16le('base.vhd') } });
  const ranges = [
    [8, 60],
    [512, 56],
    [1088, 24],
    [1536, 32],
    [2048, 16],
  ];
  await expectPlainErrors(top, 'vhd', ranges, (bytes) => bytes.copy(bytes, bytes.length - 512, 0, 512));
});

test.each(['dynamic', 'fixed'])(
  'a new %s image has its exact size for qemu-img and libvhdi',
  async (subformat) => {
    const at = scratch();
    const bytes = noise(6 * MiB + 700).fill(0, 4 * MiB, 6 * MiB);
    const pieces = [
      [0, bytes.subarray(0, 4 * MiB)],
      [6 * MiB, bytes.subarray(6 * MiB)],
    ];
    const path = await written(createWriter, at('new.vhd'), bytes.length, pieces, { subformat });
    const padded = Buffer.concat([bytes], 6 * MiB + 1024);
    expect(JSON.parse(await qemuImg('info', '-f', 'vpc', '--output=json', path))['virtual-size']).toBe(
      padded.length,
    );
    await qemuImg('compare', '-f', 'vpc', '-F', 'raw', path, put(at('raw'), bytes));
    expectBytes(await readWithLibvhdi(path), padded);
    await qemuIo(path, 'vpc', 'write -P 5 5M 4k', 'read -P 5 5M 4k');
    const layer = await layerAt(path);
    expect(layer).toMatchObject({ variant: subformat, qemuIncompatible: false, warnings: [] });
    await expectDisk(layer.disk, padded.fill(5, 5 * MiB, 5 * MiB + 4096));
  },
);

test('the largest image is written, and a larger one or an unknown option is refused', async () => {
  const at = scratch();
  const path = await written(createWriter, at('new.vhd'), 2040 * GiB, [
    [2040 * GiB - 2 * MiB, Buffer.alloc(2 * MiB, 3)],
  ]);
  await qemuIo(path, 'vpc', 'read -P 0 1T 1M', `read -P 3 ${2040 * GiB - MiB} 1M`);
  expect(await run('vhdiinfo', [path])).toContain(`${2040 * GiB} bytes`);
  expect(statSync(path).size).toBeLessThan(7 * MiB);
  await expect(written(createWriter, at('bad'), 2041 * GiB, [])).rejects.toThrow('at most 2040 GiB');
  await expect(written(createWriter, at('bad'), MiB, [], { subformat: 'x' })).rejects.toThrow(
    'not subformat=x',
  );
});

test('no copy stands in for a parent that the server failed to send', async () => {
  const { at, model, base } = pair('disks/base.vhd', { locators: { W2ru: utf16le('..\\disks\\base.vhd') } });
  put(at('vm/base.vhd'), readFileSync(base));
  const warningsAfter = async (status) => {
    const server = await nginx(at(), { config: `location /disks/ { return ${status}; }` });
    return warningsFor(server.url('vm/top.avhd'), model, { retryFor: 0 });
  };
  expect(await warningsAfter(404)).toEqual([]);
  await expect(warningsAfter(503)).rejects.toThrow(/disks\/base.vhd.*503.*--parent \S+vm\/base.vhd$/);
});
