// Packed or wrapped bytes are read or refused by name, and are never the disk.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { packed } from '../archives/packing.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { expectImage, noise } from '../support/data.js';
import { androidSparse, diskCopy, macBinary, twoImg } from '../support/headed.js';
import { mount } from '../support/mount.js';
import { flipped, pack, quickDisk } from './packers.js';

const DISK = Buffer.concat([quickDisk(300 * KiB), Buffer.alloc(400 * KiB), noise(100 * KiB)]);
const file = async (name, bytes) => (await packed({ [name]: bytes }, 'true'))(name);

test.each([
  ['lzma', 'xz -0 --format=lzma'],
  ['lz', 'lzip -0'],
  ['lz', 'lzip -0 -b 100k'],
  ['lz4', 'lz4'],
  ['lz4', 'lz4 -q -B4 -BD -BX'],
  ['lz4', 'cat > $T; lz4 -qc -B5 --content-size $T'],
  ['lz4', 'lz4 -l'],
  ['br', 'brotli -q 2'],
  ['dmg', 'bzip2 -1'],
])('a .%s from %s is read, and refused if it is cut', async (suffix, command) => {
  const bytes = pack(`T=${await file('plain', '')}; ${command}`, DISK);
  await expectImage(await file(`d.img.${suffix}`, bytes), DISK);
  if (suffix !== 'br') await expectImage(await file('download', bytes), DISK);
  await expect(openImage(await file(`d.${suffix}`, bytes.subarray(0, -30)))).rejects.toThrow(/cut short/);
  const twice = await file(`d.${suffix}`, Buffer.concat([bytes, bytes]));
  if (suffix.match(/^lz4?$/)) await expectImage(twice, Buffer.concat([DISK, DISK]));
  else await expect(openImage(twice)).rejects.toThrow('more follows the end');
});

test.each(['.1', '.part', '~'])('brotli whose name has gained %s is not shown as the disk', async (mark) => {
  const path = await file(`d.img.br${mark}`, pack('brotli -q 2', DISK));
  await expect(openImage(path)).rejects.toThrow('give it its own name back');
  await expectImage(await file(`d.img.gz${mark}`, pack('gzip -1', DISK)), DISK);
});

test.each(['lz4', 'lzip -0'])('%s checks its data, whatever its length', async (command) => {
  for (const length of [1, 15, 16, 23, 4099]) {
    const bytes = pack(command, noise(length));
    await expectImage(await file('d', bytes), noise(length));
    await expect(openImage(await file('d', flipped(bytes, -9)))).rejects.toThrow('does not unpack');
  }
});

test('sectors behind a header are read, and refused if they are cut', async () => {
  const at = await packed(
    { 'd.img': DISK },
    'img2simg d.img sparse; macstream -d d.img > mac; binhex -d d.img > hqx',
  );
  const images = [
    readFileSync(at('sparse')),
    readFileSync(at('mac')),
    twoImg(DISK),
    diskCopy(DISK, noise(19_200)),
    macBinary(DISK),
    macBinary(diskCopy(DISK), noise(300)),
  ];
  for (const image of images) {
    await expectImage(await file('d.img', image), DISK);
    await expect(openImage(await file('d.img', image.subarray(0, -200)))).rejects.toThrow('truncated');
  }
  await expect(openImage(at('hqx'))).rejects.toThrow('BinHex');
  await expect(openImage(await file('d.bin', macBinary(DISK, Buffer.from('bcem'))))).rejects.toThrow('NDIF');
});

test('any piece of an Android sparse image opens them all, and a missing one is named', async () => {
  const at = await packed(
    { 'd.img': DISK },
    `img2simg d.img whole; simg2simg whole d.simg 100000
    for set in gap late cut; do for piece in d.simg.*; do cp $piece $set.\${piece##*.}; done; done
    rm gap.1 late.0; truncate -s -9 cut.2; cp d.simg.0 d.img_sparsechunk.0; cp d.simg.0 twin.0; cp d.simg.0 twin.1`,
  );
  expect(existsSync(at('d.simg.3'))).toBe(true);
  for (const piece of ['d.simg.0', 'd.simg.2']) await expectImage(at(piece), DISK);
  for (const [piece, message] of [
    ['gap.0', 'the piece gap.1 is missing, though gap.2 is there'],
    ['gap.3', 'the piece gap.1 is missing, though gap.0 is there'],
    ['late.2', 'the piece before late.1 is missing'],
    ['cut.0', /cut\.2.*truncated/],
    ['d.img_sparsechunk.0', 'the others are not beside it'],
  ])
    await expect(openImage(at(piece))).rejects.toThrow(message);
  // Images that hold the same range are no set.
  pack(`simg2img ${at('twin.1')} ${at('alone')}`);
  await expectImage(at('twin.0'), readFileSync(at('alone')));
});

test('verify checks the checksums of Disk Copy and Android sparse images', async () => {
  const { image, disk } = androidSparse(DISK);
  const at = await packed({ image }, 'simg2img image out');
  expect(crc32(readFileSync(at('out')))).toBe(crc32(disk));
  await expectImage(at('image'), disk);
  const tagged = diskCopy(DISK, noise(19_200));
  for (const [bytes, place] of [
    [image, 500],
    [tagged, 500],
    [tagged, -5],
  ]) {
    await vdmountOk('verify', await file('d', bytes));
    expect((await vdmount(['verify', await file('d', flipped(bytes, place))])).code).toBe(1);
  }
});

test('other packings are refused by signature and by name, and the advice works', async () => {
  const at = await packed(
    { 'd.img': DISK },
    'compress -c d.img > e.img.Z; cp e.img.Z z; mkfs.fat -C fat 360',
  );
  await expect(openImage(at('z'))).rejects.toThrow('(.Z) file: unpack it first, with gzip -dk');
  pack(`gzip -dk ${at('e.img.Z')}`);
  await expectImage(at('e.img'), DISK);
  for (const [start, what] of [
    ['ECM\0', 'ECM'],
    ['IsZ!', 'ISZ'],
    ['LRZI\0', 'lrzip'],
    ['MSCF\0\0\0\0', 'cabinet'],
  ])
    await expect(openImage(await file('d', Buffer.concat([Buffer.from(start), DISK])))).rejects.toThrow(what);
  for (const suffix of ['Z', 'ecm', 'CDI', 'isz', 'sit', 'gz', 'lz', 'lzma', 'lz4', 'zip']) {
    const path = await file(`d.${suffix}`, readFileSync(at('fat')));
    await expect(openImage(path), suffix).rejects.toThrow(/is named as.*--in raw/);
  }
  await expect(openImage(await file('d.br', noise(MiB)))).rejects.toThrow('does not unpack');
  // It is its content that counts, not which compressor the name claims.
  await expectImage(await file('d.img.xz', pack('gzip', DISK)), DISK);
});

/** Takes the version of the rules out of an overlay's record, as release 0.2.0 wrote it. */
function withoutRules(path) {
  const text = readFileSync(path, 'latin1');
  expect(text).toContain(',"rules":"2"');
  writeFileSync(path, text.replace(',"rules":"2"', ' '.repeat(12)), 'latin1');
}

test('an overlay whose record names no rules opens on what it was made on', async () => {
  const kernel = noise(9001);
  const at = await packed(
    { 'kernel7.img': kernel, 'd.img': DISK },
    'zip -q a.zip kernel7.img d.img; xz -k --format=lzma d.img; compress -c d.img > d.Z; mkdir m',
  );
  const mountOnce = async (...args) => (await mount(args, at('m'))).unmount();
  for (const [name, made, bytes] of [
    ['d.img.lzma', ['--in', 'raw'], readFileSync(at('d.img.lzma'))],
    ['d.Z', ['--in', 'raw'], readFileSync(at('d.Z'))],
    ['a.zip', ['--disk', 'kernel7.img'], kernel],
  ]) {
    const overlay = at(`${name}.qcow2`);
    await mountOnce(...made, '--overlay', overlay, at(name));
    withoutRules(overlay);
    const choice = '"disk":"kernel7.img",';
    writeFileSync(
      overlay,
      readFileSync(overlay, 'latin1').replace(choice, ' '.repeat(choice.length)),
      'latin1',
    );
    await expectImage(overlay, bytes);
    await mountOnce('--overlay', overlay, at(name));
    await expectImage(overlay, bytes);
  }
  await mountOnce('--overlay', at('new.qcow2'), at('a.zip'));
  await expectImage(at('new.qcow2'), DISK);
});
