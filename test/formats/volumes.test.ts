import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { describeVolume, HEAD_SIZE, identifyVolume, volumeIn } from '../../src/volumes/probe/index.js';
import { openImage } from '../../src/index.js';
import { noise } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const MiB = 2 ** 20;
const LUKS = 'printf key | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000';

async function made(size, command) {
  const at = scratch();
  mkdirSync(at('tree'));
  writeFileSync(at('tree/file'), 'text');
  writeFileSync(at('v'), '');
  truncateSync(at('v'), size * MiB);
  await run('sh', ['-c', command], { cwd: at() });
  return at('v');
}

async function blkid(path) {
  const tag = (name) => run('blkid', ['-p', '-o', 'value', '-s', name, path]);
  return { type: (await tag('TYPE')).trim(), label: (await tag('LABEL')).trim() || undefined };
}

test.each([
  ['ext2', 4, 'mkfs.ext2 -q -L "Grüße" v'],
  ['ext3', 4, 'mkfs.ext3 -q v'],
  ['ext4', 8, 'mkfs.ext4 -q -b 4096 -L sixteen-letters! v'],
  ['FAT12', 1, 'mkfs.fat -n "A FLOPPY" v'],
  ['FAT16', 20, 'mkfs.fat -F 16 v && mcopy -i v tree/file ::a-long-name && mlabel -i v ::LATER'],
  ['FAT32', 40, 'mkfs.fat -F 32 -n STICK v'],
  ['exFAT', 8, 'mkfs.exfat -L "Карта" v'],
  ['NTFS', 4, 'mkfs.ntfs -qFf -L Données v'],
  ['NTFS', 8, 'mkfs.ntfs -qFf -s 4096 -L Data v'],
  ['XFS', 300, 'mkfs.xfs -q -L srv v'],
  ['Minix', 1, 'mkfs.minix v'],
  ['Minix', 1, 'mkfs.minix -3 v'],
  ['cramfs', 0, 'mkfs.cramfs -n small tree v'],
  ['Linux swap', 1, 'mkswap -L spare v'],
  ['Linux swap', 1, 'mkswap -p 65536 v'],
  ['LUKS1', 4, `${LUKS} --type luks1 v -`],
  ['LUKS2', 20, `${LUKS} --label vault v -`],
  ['ISO 9660', 0, 'genisoimage -quiet -V "A DISC" -o v tree'],
  ['UDF', 0, 'genisoimage -quiet -udf -V Film -o v tree'],
])('%s is told as blkid tells it', async (name, size, command) => {
  const path = await made(size, command);
  const image = await openImage(path, { format: 'raw' });
  const volume = await identifyVolume(image).finally(() => image.close());
  expect({ type: volume.type, label: volume.label }).toEqual(await blkid(path));
  expect(volume.name).toBe(name);
  if (size && volume.size) expect(volume.size).toBe(size * MiB);
});

test('an NTFS label that crosses a sector keeps the character there, which blkid drops', async () => {
  const label = 'abcdefghij'.repeat(12);
  const bytes = readFileSync(await made(4, `mkfs.ntfs -qFf -L ${label} v`));
  expect((await identifyVolume(new MemoryDisk(bytes))).label).toBe(label);
});

test('a label that cannot be reached does not hide the file system', async () => {
  const bytes = readFileSync(await made(4, 'mkfs.ntfs -qFf -L Data v'));
  expect(describeVolume(await identifyVolume(new MemoryDisk(bytes.subarray(0, 512))))).toBe('NTFS');
});

test('a label is made safe to print', () => {
  expect(describeVolume({ type: 'ext4', name: 'ext4', label: 'a\x1b[2J' })).toBe('ext4, label "a\\x1b[2J"');
});

test('noise, fills and nothing at all are no volume', () => {
  for (let seed = 0; seed < 300; seed++) expect(volumeIn(noise(HEAD_SIZE, seed))).toBeUndefined();
  for (let byte = 0; byte < 256; byte++) expect(volumeIn(Buffer.alloc(HEAD_SIZE, byte))).toBeUndefined();
  expect(volumeIn(Buffer.alloc(0))).toBeUndefined();
});

test('a label is found in a later cluster of the root folder', async () => {
  const files = 'for n in $(seq 40); do echo > F$n; done';
  const fat = await made(40, `mkfs.fat -F 32 -s 1 v && ${files} && mcopy -i v F* :: && fatlabel v LATE`);
  const exfat = await made(4, 'mkfs.exfat -c 512 -L LATE v');
  // The label moves to a second cluster of the root, behind entries that were deleted.
  const bytes = readFileSync(exfat);
  const [fatAt, heapAt, root] = [80, 88, 96].map((at) => bytes.readUInt32LE(at));
  const [first, second] = [root, root + 9].map((cluster) => bytes.subarray((heapAt + cluster - 2) * 512));
  first.copy(second, 0, 0, 32);
  for (let at = 0; at < 512; at += 32) if (at === 0 || !first[at]) first[at] = 0x05;
  bytes.writeUInt32LE(root + 9, fatAt * 512 + root * 4);
  bytes.writeInt32LE(-1, fatAt * 512 + (root + 9) * 4);
  writeFileSync(exfat, bytes);
  for (const path of [fat, exfat]) {
    expect((await blkid(path)).label).toBe('LATE');
    expect((await identifyVolume(new MemoryDisk(readFileSync(path)))).label).toBe('LATE');
  }
});
