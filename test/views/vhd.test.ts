import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { zeros } from '../../src/disk/compose.js';
import { GiB, MiB } from '../../src/base/units.js';
import { vhdView } from '../../src/exports/views/vhd.js';
import { diskLike, expectBytes, noise, readRange } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { expectSpanningWrites, saved, show } from '../support/view.js';

const footerOf = (file) => readRange(file, file.size - 512);

function summed(footer) {
  footer.writeInt32BE(~footer.fill(0, 64, 68).reduce((sum, byte) => sum + byte), 64);
  return footer;
}

test.each([1, MiB, 2 * MiB + 777])('qemu-img and vhdiinfo read a disk of %i bytes', async (size) => {
  const bytes = diskLike(size);
  const path = await saved(show(vhdView, new MemoryDisk(bytes)).file);
  const padded = Math.ceil(size / 512) * 512;
  writeFileSync(`${path}.raw`, bytes);
  await qemuImg('compare', '-f', 'vpc', '-F', 'raw', path, `${path}.raw`);
  expect(JSON.parse(await qemuImg('info', '-f', 'vpc', '--output=json', path))['virtual-size']).toBe(padded);
  expect(await run('vhdiinfo', [path])).toMatch(new RegExp(`Fixed[^]*\\b${padded} bytes`));
});

test.each([3 * MiB, 100 * MiB, 200 * MiB, 10 * GiB, 60 * GiB])(
  'the geometry is the one that qemu-img gives a disk of about %i bytes',
  async (size) => {
    const path = scratch()('peer.vhd');
    await qemuImg('create', '-f', 'vpc', path, size);
    const theirs = Buffer.from(await run('head', ['-c', 512, path], { encoding: 'hex' }), 'hex');
    const ours = await footerOf(show(vhdView, zeros(Number(theirs.readBigUInt64BE(48)))).file);
    expect(ours.subarray(40, 60)).toEqual(theirs.subarray(40, 60));
  },
);

test('2040 GiB fit, and a sector more does not', async () => {
  const footer = await footerOf(show(vhdView, zeros(2040 * GiB)).file);
  expect(footer.toString('hex', 48, 60)).toBe('000001fe00000000ffff10ff');
  expect(() => show(vhdView, zeros(2040 * GiB + 512))).toThrow('a VHD holds at most 2040 GiB');
});

test('writes may span the data, the padding and the footer', async () => {
  const disk = new MemoryDisk(noise(100_001));
  await expectSpanningWrites(show(vhdView, disk), disk);
});

test('footer changes last while the size and UUID do, under a right checksum', async () => {
  const disk = new MemoryDisk(noise(MiB));
  const { file, stored } = show(vhdView, disk);
  const footer = await footerOf(file);
  await file.write(footer, MiB);
  expect(stored.size).toBe(0);
  footer.writeUInt32BE(0x0002103f, 56);
  noise(16).copy(footer, 68);
  await file.write(summed(footer), MiB);
  expectBytes(disk.bytes, noise(MiB));

  const remounted = (other, options) => footerOf(show(vhdView, other, options).file);
  expect(await remounted(disk, { stored })).toEqual(footer);

  const grown = await remounted(zeros(9 * MiB), {});
  noise(16).copy(grown, 68);
  expect(await remounted(zeros(9 * MiB), { stored })).toEqual(summed(grown));

  const uuid = 'ffffffff-89ab-4cde-8f01-23456789abcd';
  Buffer.from('ffffffffab89de4c8f0123456789abcd', 'hex').copy(footer, 68);
  expect(await remounted(disk, { stored, uuid })).toEqual(summed(footer));
});

test('a write that would damage the footer or fill the padding changes nothing', async () => {
  const { file } = show(vhdView, new MemoryDisk(noise(1000)));
  const before = await readRange(file);
  await expect(file.write(noise(512, 2), 512)).rejects.toMatchObject({ code: 'ENOSPC' });
  await expect(file.write(noise(512, 2), 1024)).rejects.toMatchObject({ code: 'EPERM' });
  await expect(file.zero(0, file.size)).rejects.toMatchObject({ code: 'EPERM' });
  expectBytes(await readRange(file), before);
});
