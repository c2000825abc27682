import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diskLike, expectBytes, expectDisk, expectImage, noise } from '../support/data.js';
import { scratch } from '../support/scratch.js';
import { cryptsetup, detached, luks1, luks2, partitioned, QUICK } from './luks-images.js';
import { treeOf } from './tree.js';

const MiB = 2 ** 20;
const PLAIN = Buffer.concat([Buffer.alloc(4096), diskLike(MiB - 4096)]);
const ARGON = ['--pbkdf-force-iterations', '4', '--pbkdf-memory', '64', '--pbkdf-parallel', '2'];

function keys() {
  const at = scratch();
  writeFileSync(at('key'), 'sécret');
  writeFileSync(at('binary'), noise(100_000, 'key'));
  writeFileSync(at('wrong'), 'wrong');
  return at;
}

async function onlyLuks(files, keyFiles) {
  const tree = await treeOf(files, keyFiles);
  const names = tree.names.filter((name) => name.startsWith('luks-'));
  expect(names).toHaveLength(1);
  return { tree, name: names[0], obstacle: tree.obstacle(names[0]) };
}

test.each([
  ['--cipher aes-xts-plain64 --key-size 512 --hash sha256'],
  ['--cipher aes-cbc-essiv:sha256 --key-size 128 --hash sha1'],
  ['--cipher aes-cbc-plain --key-size 256 --hash ripemd160'],
  ['--cipher aes-xts-essiv:sha256 --key-size 256 --hash sha512'],
])('LUKS1 with %s reads as QEMU wrote it', async (flags) => {
  const at = keys();
  await luks1(at('v.img'), PLAIN, at('key'), flags.split(' '));
  await expectImage(at('v.img'), PLAIN, { keyFile: at('key') });
});

test.each([
  ['argon2id, sectors of 4 KiB', ['--pbkdf', 'argon2id', ...ARGON, '--sector-size', '4096']],
  [
    'argon2i, CBC',
    ['--pbkdf', 'argon2i', ...ARGON, '--cipher', 'aes-cbc-essiv:sha256', '--sector-size', '2048'],
  ],
  ['PBKDF2, sectors of 512 bytes', [...QUICK, '--sector-size', '512', '--hash', 'sha512']],
])('LUKS2 with %s reads as cryptsetup wrote it', async (_, flags) => {
  const at = keys();
  await partitioned(at('disk'), await luks2(at('v'), PLAIN, at('binary'), flags));
  const { tree, name } = await onlyLuks([at('disk')], [at('wrong'), at('binary')]);
  await expectDisk(tree.disk(name), PLAIN);
  expect((await onlyLuks([at('disk')], [at('wrong')])).obstacle.state).toBe('locked');
});

test('the second copy of a LUKS2 header stands in for the first, and the newer one counts', async () => {
  const at = keys();
  const before = await luks2(at('v'), PLAIN, at('key'));
  await cryptsetup('luksAddKey', '-d', at('key'), ...QUICK, at('v'), at('binary'));
  const after = readFileSync(at('v'));
  for (const first of [
    before.subarray(0, 16384),
    Buffer.from(after.subarray(0, 16384)).fill('x', 5000, 5001),
  ]) {
    writeFileSync(at('v'), Buffer.concat([first, after.subarray(16384)]));
    await expectImage(at('v'), PLAIN, { keyFile: at('binary') });
  }
});

test('JSON of the wrong shape in a LUKS2 header is damage', async () => {
  const at = keys();
  const sound = await luks2(at('v'), PLAIN, at('key'));
  for (const [right, wrong] of [
    ['"digests"', '"digestz"'],
    ['"area"', '"arez"'],
    [/"salt":"[^"]*"/, '"salt":{"length":4000000000}'],
  ]) {
    const bytes = Buffer.from(sound).fill(0, 448, 512).fill(0, 4096, 32_768);
    bytes.write(sound.toString('latin1', 4096, 8192).replace(right, wrong), 4096);
    createHash('sha256').update(bytes.subarray(0, 16_384)).digest().copy(bytes, 448);
    await partitioned(at('disk'), bytes);
    const { nodes } = await treeOf([at('disk')], [at('key')]);
    expect(nodes.at(-1).volume).toMatchObject({
      obstacle: { state: 'damaged', reason: 'the JSON in its LUKS2 header is malformed' },
    });
  }
});

test('detached headers find their data, in any order', async () => {
  const at = keys();
  const other = Buffer.concat([Buffer.alloc(512), noise(MiB - 512)]);
  await detached(at('a'), at('a.header'), PLAIN, at('key'));
  await detached(at('b'), at('b.header'), other, at('key'));
  await partitioned(at('disk'), readFileSync(at('b')), noise(MiB), readFileSync(at('a')));
  const tree = await treeOf([at('a.header'), at('disk'), at('b.header')], [at('key')]);
  const on = (partition) => tree.nodes.filter(({ parents }) => parents[0].name === partition);
  expectBytes(await tree.bytes(on('disk.p3')[0].name), PLAIN);
  expectBytes(await tree.bytes(on('disk.p1')[0].name), other);
  expect(['disk.p1', 'disk.p2', 'disk.p3'].map((name) => on(name).length)).toEqual([1, 0, 1]);
});

test('data that is all noise goes with a header only if just the two are named', async () => {
  const at = keys();
  await detached(at('a'), at('header'), noise(MiB), at('key'));
  const { tree, name } = await onlyLuks([at('a'), at('header')], [at('key')]);
  expectBytes(await tree.bytes(name), noise(MiB));
  await partitioned(at('disk'), noise(MiB, 2));
  for (const files of [[at('header')], [at('disk'), at('header')]])
    expect((await onlyLuks(files, [at('key')])).obstacle.state).toBe('missing');
});

test('a backup of the header opens a volume whose slots were erased', async () => {
  const at = keys();
  await luks2(at('v'), PLAIN, at('key'));
  await cryptsetup('luksHeaderBackup', '--header-backup-file', at('backup'), at('v'));
  await cryptsetup('erase', at('v'));
  await partitioned(at('disk'), readFileSync(at('v')));
  expect((await onlyLuks([at('disk')], [at('key')])).obstacle.reason).toMatch(/erased/);
  const { tree, name } = await onlyLuks([at('disk'), at('backup')], [at('key')]);
  expectBytes(await tree.bytes(name), PLAIN);
});

test.each([
  [/reencryption is in progress/, ['reencrypt', '--init-only', '--force-offline-reencrypt', ...QUICK]],
  [/cipher serpent-xts-plain64/, undefined],
])('refused by name: %s', async (reason, command) => {
  const at = keys();
  const bytes = command ? await luks2(at('v'), PLAIN, at('key')) : await luks1(at('v'), PLAIN, at('key'));
  if (command) await cryptsetup(...command, '-d', at('key'), at('v'));
  else writeFileSync(at('v'), bytes.fill(0, 8, 40).fill('serpent', 8, 15));
  await partitioned(at('disk'), readFileSync(at('v')));
  const { nodes } = await treeOf([at('disk')], [at('key')]);
  expect(nodes.at(-1).volume).toMatchObject({
    obstacle: { state: 'unsupported', reason: expect.stringMatching(reason) },
  });
});
