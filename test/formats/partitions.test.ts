import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { silentLog } from '../../src/disk/report.js';
import { MiB } from '../../src/disk/units.js';
import { findPartitions } from '../../src/views/partitions/index.js';
import { random } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const DOS = `label: dos
start=64, size=1000, type=c, bootable
start=2048, size=12000, type=5
start=15000, size=1000, type=83
start=4096, size=500, type=7
start=8192, size=600, type=82
start=12288, size=700, type=83`;

/** Runs a partitioning tool on a blank disk. */
async function made(program, args, input = '') {
  const path = scratch()('disk');
  writeFileSync(path, Buffer.alloc(8 * MiB));
  await run(program, [...args, path], { input });
  return { path, bytes: readFileSync(path) };
}

const dos = () => made('sfdisk', [], DOS);
const gpt = () =>
  made('sfdisk', [], 'label: gpt\n1: start=2048, size=999, name="Größe"\n7: start=4096, size=8000');

async function find(bytes, sectorSize?) {
  const warnings = [];
  const log = { ...silentLog, warn: (_, message) => warnings.push(message) };
  const found = await findPartitions(new MemoryDisk(bytes), sectorSize, log);
  const places = found.map(({ number, offset, length }) => [number, offset, length]);
  return { found, places, warnings: warnings.join('\n') };
}

async function bySfdisk(path) {
  return JSON.parse(await run('sfdisk', ['--json', path]))
    .partitiontable.partitions.filter(({ type }) => type !== '5')
    .map(({ node, start, size }) => [Number(node.slice(path.length)), start * 512, size * 512]);
}

test.each([
  ['MBR', dos, 'FAT32, type 0x0c, active'],
  ['GPT', gpt, 'Linux, "Größe"'],
])('%s agrees with sfdisk and mmls', async (_, make, description) => {
  const { path, bytes } = await make();
  const { found, places, warnings } = await find(bytes);
  expect(places).toEqual(await bySfdisk(path));
  const listed = [...(await run('mmls', ['-a', path])).matchAll(/ (\d{10}) +\d{10} +(\d{10})/g)];
  expect(found.map(({ offset, length }) => [offset, length]).sort((a, b) => a[0] - b[0])).toEqual(
    listed.map(([, start, length]) => [start * 512, length * 512]),
  );
  expect([found[0].description, warnings]).toEqual([description, '']);
});

test.each([
  ['header', 512 + 60],
  ['signature', 512],
  ['table', 1024 + 33],
])('the backup GPT stands in for a damaged %s, in a padded image too', async (_, at) => {
  const { path, bytes } = await gpt();
  bytes[at] ^= 1;
  for (const image of [bytes, Buffer.concat([bytes], 9 * MiB)]) {
    const { places, warnings } = await find(image);
    expect(places).toEqual(await bySfdisk(path));
    expect(warnings).toContain('using the backup');
  }
  bytes[bytes.length - 500] ^= 1;
  expect(await find(bytes)).toMatchObject({ places: [], warnings: expect.stringContaining('no sound copy') });
});

test('an MBR wins over a leftover GPT', async () => {
  const { bytes } = await gpt();
  (await made('sfdisk', [], 'start=100, size=50')).bytes.copy(bytes, 0, 0, 512);
  expect((await find(bytes)).places).toEqual([[1, 100 * 512, 50 * 512]]);
});

test('4096-byte sectors are honoured or detected', async () => {
  const expected = [[1, 256 * 4096, 745 * 4096]];
  const guid = await made('fdisk', ['-b', 4096], 'g\nn\n1\n256\n1000\nw\n');
  for (const recorded of [4096, undefined, 512])
    expect((await find(guid.bytes, recorded)).places).toEqual(expected);

  const { path, bytes } = await made('fdisk', ['-b', 4096], 'o\nn\np\n1\n256\n1000\nw\n');
  expect((await find(bytes, 4096)).places).toEqual(expected);
  await run('mkfs.fat', ['-S', 4096, '--offset', 256, path, 2980]);
  expect((await find(readFileSync(path))).places).toEqual(expected);
});

test('a volume is no table, but a partitioned former volume is', async () => {
  for (const mbr of ['n', 'y']) {
    expect((await find((await made('mkfs.fat', [`--mbr=${mbr}`])).bytes)).places).toEqual([]);
  }
  const { bytes } = await made('mkfs.fat', []);
  (await made('sfdisk', [], 'start=100, size=50')).bytes.copy(bytes, 446, 446, 512);
  expect((await find(bytes)).places).toHaveLength(1);
  bytes.write('NTFS    ', 3);
  bytes.fill('A disk read error occurred. ', 400, 510);
  expect((await find(bytes)).places).toEqual([]);
});

test('partitions past the end are clipped and reported', async () => {
  const { found, warnings } = await find((await dos()).bytes.subarray(0, 8292 * 512));
  expect(found.map(({ number, length }) => [number, length / 512])).toEqual([
    [1, 1000],
    [3, 0],
    [5, 500],
    [6, 100],
  ]);
  expect(found[3].description).toContain('only 51200 of its 307200 bytes');
  expect(warnings).toMatch(/goes on at sector \d+, past the end[^]*partition 3 runs past[^]*partition 6/);
});

test('a loop of logical partitions ends', async () => {
  const { bytes } = await dos();
  bytes.writeUInt32LE(0, 2048 * 512 + 462 + 8);
  const { found, warnings } = await find(bytes);
  expect(found.map(({ number }) => number)).toEqual([1, 3, 5]);
  expect(warnings).toContain('loops back to sector 2048');
});

test('whatever the tables hold, partitions lie within the disk', async () => {
  const { bytes } = await dos();
  const next = random(1);
  for (let turn = 0; turn < 300; turn++) {
    bytes[next(2) * 2048 * 512 + 446 + next(64)] = [0, 5, 0x80, next(256)][next(4)];
    for (const { offset, length } of (await find(bytes)).found) {
      expect(offset >= 0 && length >= 0 && offset + length <= bytes.length).toBe(true);
    }
  }
});
