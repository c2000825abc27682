import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { openUnallocated } from '../../src/volumes/unallocated/index.js';
import { expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { byXmount } from '../support/xmount.js';

const open = (bytes, only?) => openUnallocated(new MemoryDisk(bytes), 'disk', only);
const byBlkls = (path) => run('blkls', ['-A', path], { encoding: 'buffer' });

/** A FAT made over noise, with files of which some were deleted. */
async function fat(bits, size, sectorsPerCluster, fileSize) {
  const at = scratch();
  writeFileSync(at('fat.dd'), noise(size));
  await run('mkfs.fat', ['-F', bits, '-s', sectorsPerCluster, at('fat.dd')]);
  const names = ['a', 'b', 'c', 'd', 'e'];
  for (const name of names) writeFileSync(at(name), noise(fileSize, name));
  await run('mcopy', ['-i', 'fat.dd', ...names, '::'], { cwd: at() });
  await run('mdel', ['-i', at('fat.dd'), '::b', '::d']);
  return at('fat.dd');
}

test.each([
  ['FAT12', 12, MiB, 1, 33_333],
  ['FAT16 with chains through cluster 4096', 16, 8 * MiB, 2, 1_000_000],
  ['FAT32 of two groups', 32, 36 * MiB, 1, 100_000],
])('%s agrees with blkls', async (_, bits, ...shape) => {
  const path = await fat(bits, ...shape);
  const { disk, facts } = await open(readFileSync(path));
  expect(facts[0]).toEqual(['File system', `FAT${bits}`]);
  await expectDisk(disk, await byBlkls(path));
});

test('FAT16 agrees with xmount, bad clusters included', async () => {
  const path = await fat(16, 6 * MiB, 2, 50_000);
  const bytes = readFileSync(path);
  bytes.writeUInt16LE(0xfff7, bytes.readUInt16LE(14) * 512 + 2 * 1000);
  writeFileSync(path, bytes);
  expectBytes(
    await readRange((await open(bytes)).disk),
    await byXmount(['--in', 'raw', path, '--morph', 'unallocated']),
  );
});

/** Debian has no tool that formats HFS+, so this is only the header and an allocation file in two extents. */
function hfs() {
  const [blockSize, blocks] = [512, 8001];
  const bytes = noise(blocks * blockSize);
  const header = bytes.subarray(KiB, KiB + 512).fill(0);
  header.write('H+\0\x04', 'latin1');
  const words = { 40: blockSize, 44: blocks, 116: 2 * blockSize, 124: 2, 128: 9, 132: 1, 136: 5, 140: 1 };
  for (const [at, value] of Object.entries(words)) header.writeUInt32BE(value, Number(at));
  return bytes;
}

test('HFS+ agrees with xmount', async () => {
  const path = scratch()('hfs.dd');
  writeFileSync(path, hfs());
  const expected = await byXmount(['--in', 'raw', path, '--morph', 'unallocated']);
  expect(expected.length).toBeGreaterThan(MiB);
  await expectDisk((await open(hfs())).disk, expected);
});

test('the wrong file system, and free space past the end, are errors', async () => {
  await expect(open(hfs(), 'fat')).rejects.toThrow('no FAT file system starts here');
  await expect(open(Buffer.alloc(100))).rejects.toThrow('no FAT or HFS+ file system');
  await expect(readRange((await open(hfs().subarray(0, MiB))).disk)).rejects.toThrow('past the end');
});

test('damaged headers end in data or a plain error', async () => {
  const next = random(1);
  const volumes = [
    [readFileSync(await fat(12, MiB, 1, 100)), 11, 31],
    [hfs(), KiB + 40, 104],
  ];
  for (let turn = 0; turn < 400; turn++) {
    const [bytes, start, length] = volumes[turn % 2];
    const at = start + next(length);
    const sound = bytes[at];
    bytes[at] = next(256);
    await open(bytes)
      .then(({ disk }) => readRange(disk, 0, Math.min(disk.size, 4096)))
      .catch((error) => expect([error.name, error.cause]).toEqual(['VdmountError', undefined]));
    bytes[at] = sound;
  }
});
