import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { GiB, MiB } from '../../src/base/units.js';
import { mbrGeometry } from '../../src/volumes/partitions/mbr-geometry.js';
import { VIEWS } from '../../src/exports/views/table.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { converted, edit, put } from '../support/containers.js';
import { noise, readRange } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { mount } from '../support/mount.js';
import { fixedVhd, partitionedAs } from '../support/old-disk.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { show } from '../support/view.js';

const OLD = [20, 8, 39];
const OLD_BYTES = 20 * 8 * 39 * 512;
const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);

const geometryLines = async (path) =>
  (await vdmountOk('info', path)).split('\n').filter((line) => /^(BIOS )?geometry/.test(line));

/** The drive's and the BIOS's geometry, from the first bytes of a file. */
const STATED = {
  vdi: (bytes) => [348, 456].map((at) => [0, 4, 8].map((field) => bytes.readUInt32LE(at + field)).join('/')),
  vpc: (bytes) => [`${bytes.readUInt16BE(56)}/${bytes[58]}/${bytes[59]}`],
  vmdk: (bytes) =>
    ['', 'bios'].map((prefix) =>
      ['cylinders', 'heads', 'sectors']
        .map(
          (key) => new RegExp(`geometry.${prefix}${key} ?= ?"(\\d+)"`, 'i').exec(bytes.toString())?.[1] ?? 0,
        )
        .join('/'),
    ),
};

test.each([
  [615, 4, 17],
  [762, 8, 39],
  [1, 6, 35],
  [3000, 16, 63],
  [1000, 64, 63],
  [2000, 240, 63],
  [5000, 255, 63],
  [900, 64, 32],
])("fdisk's table for %i/%i/%i gives that geometry", async (...geometry) => {
  const path = await partitionedAs(scratch()('disk'), geometry);
  expect(await geometryLines(path)).toEqual([`geometry: ${geometry.join('/')} (from the partition table)`]);
});

test.each([
  ['dos', '130/255/63 (from the partition table)'],
  ['gpt', '2080/16/63 (from the size)'],
])('a modern %s table, whose partitions end anywhere, gives %s', async (label, expected) => {
  const path = scratch()('disk');
  await qemuImg('create', '-f', 'raw', path, GiB);
  await run('sfdisk', [path], { input: `label: ${label}\nsize=100MiB\nsize=33MiB` });
  expect(await geometryLines(path)).toEqual([`geometry: ${expected}`]);
});

test('entries that contradict themselves or have no addresses give no geometry', async () => {
  const sector = readFileSync(await partitionedAs(scratch()('disk'), OLD)).subarray(0, 512);
  expect(mbrGeometry(sector, OLD_BYTES)).toEqual({ cylinders: 20, heads: 8, sectors: 39 });
  sector[452]--;
  expect(mbrGeometry(sector, OLD_BYTES)).toBeUndefined();
  expect(mbrGeometry(sector.fill(0, 447, 450).fill(0, 451, 454), OLD_BYTES)).toBeUndefined();
  expect(mbrGeometry(noise(512).fill('\x55\xaa', 510, 512, 'latin1'), OLD_BYTES)).toBeUndefined();
});

test("an image's geometry passes through overlays and every format that convert writes", async () => {
  const at = scratch();
  put(at('old.vhd'), fixedVhd(Buffer.alloc(OLD_BYTES), OLD));
  await qemuImg('create', '-f', 'qcow2', '-b', 'old.vhd', '-F', 'vpc', at('0'));
  for (const [index, format] of ['vdi', 'vmdk', 'vpc', 'vdi'].entries()) {
    await vdmountOk('convert', '-O', format, at(`${index}`), at(`${index + 1}`));
    expect(new Set(STATED[format](readFileSync(at(`${index + 1}`)))), format).toEqual(new Set(['20/8/39']));
    await qemuImg('compare', '-F', 'vpc', at(`${index + 1}`), at('old.vhd'));
  }
  await qemuImg('resize', at('0'), 2 * OLD_BYTES + 512);
  expect(await geometryLines(at('0'))).toEqual(['geometry: 40/8/39 (from the image)']);
});

test("a VDI's two geometries are kept apart, and an impossible one is ignored", async () => {
  const at = scratch();
  const vdi = await converted(at('disk.vdi'), Buffer.alloc(4 * MiB), 'vdi', 'static=off');
  edit(vdi, (bytes) => [
    words(8, 16, 63).copy(bytes, 348),
    words(4, 32, 63).copy(bytes, 456),
    words(400).copy(bytes, 72),
  ]);
  expect(await geometryLines(vdi)).toEqual(['geometry: 8/16/63 (from the image)', 'BIOS geometry: 4/32/63']);
  await vdmountOk('convert', '-O', 'vmdk', vdi, at('disk.vmdk'));
  expect(STATED.vmdk(readFileSync(at('disk.vmdk')))).toEqual(['8/16/63', '4/32/63']);
  edit(vdi, (bytes) => [words(8, 0, 63).copy(bytes, 348), words(4, 32, 64).copy(bytes, 456)]);
  expect(await geometryLines(vdi)).toEqual(['geometry: 8/16/63 (from the size)']);
});

test.each([
  ['vdi', ['0/0/0', '1024/255/63']],
  ['vmdk', ['16383/16/63', '1024/255/63']],
  ['vpc', ['31875/16/63']],
])('a geometry of more than 16 heads is the BIOS one in a new %s', async (format, stated) => {
  const at = scratch();
  await partitionedAs(at('raw'), [2000, 255, 63]);
  await vdmountOk('convert', '-O', format, at('raw'), at('new'));
  expect(STATED[format](readFileSync(at('new')).subarray(0, 4096))).toEqual(stated);
});

test('--geometry overrides the image, and is refused where it cannot hold', async () => {
  const at = scratch();
  const convert = (...args) =>
    vdmount(['convert', ...args, put(at('old.vhd'), fixedVhd(Buffer.alloc(OLD_BYTES), OLD)), at('new')]);
  await convert('-O', 'vdi', '--geometry', ' 90, 4, 17');
  expect(STATED.vdi(readFileSync(at('new')))).toEqual(['90/4/17', '90/4/17']);
  for (const [format, geometry, cause] of [
    ['vdi', '21/8/39', 'the disk has only'],
    ['vdi', '1/256/1', '1 to 255 heads'],
    ['vdi', '0/8/39', 'such as 762/8/39'],
    ['vdi', '20/8', 'such as 762/8/39'],
    ['raw', '20/8/39', 'needs a new image'],
  ]) {
    expect(await convert('-O', format, '--geometry', geometry)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(cause),
    });
  }
});

test.each([
  ['vdi', (bytes) => words(3, 16, 63).copy(bytes, 348)],
  ['vmdk', (bytes) => bytes.write(bytes.toString().replace(/(heads ?= ?")16/, '$115'))],
])('--geometry also overrides what a hypervisor stored in the %s view', async (name, change) => {
  const [view, disk] = [await VIEWS[name].load(), new MemoryDisk(Buffer.alloc(OLD_BYTES))];
  const { file, stored } = show(view, disk);
  const head = await readRange(file, 0, Math.min(512, file.size));
  change(head);
  await file.write(head, 0);
  const stated = async (given) => {
    const remounted = show((context) => view({ ...context, ...given }), disk, { stored }).file;
    return STATED[name](await readRange(remounted, 0, Math.min(4096, remounted.size)))[0];
  };
  expect(await stated({})).toBe(STATED[name](head)[0]);
  const geometry = { physical: { cylinders: 20, heads: 8, sectors: 39 } };
  expect(await stated({ geometry, givenGeometry: '20/8/39' })).toBe('20/8/39');
});

test.each(['vdi', 'vmdk'])('the %s view and its .info file state the geometry', async (view) => {
  const at = scratch();
  const mounted = await mount(['--out', view, await partitionedAs(at('old'), OLD)], at('mnt'));
  expect(STATED[view](readFileSync(mounted.path(`old.${view}`)))).toEqual(['20/8/39', '20/8/39']);
  expect(readFileSync(mounted.path('old.info'), 'utf8')).toContain(
    'Geometry: 20/8/39 (from the partition table)',
  );
});
