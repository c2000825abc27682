// Each kind of archive, as other programs write it.
import {
  chmodSync,
  closeSync,
  existsSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeSync,
} from 'node:fs';
import { crc32 } from 'node:zlib';
import { afterEach, expect, test, vi } from 'vitest';
import { formatSize, GiB, KiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { flipped, quickDisk } from '../compression/packers.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { put } from '../support/containers.js';
import { diskLike, expectBytes, expectImage, noise, random, readRange } from '../support/data.js';
import { scratch } from '../support/scratch.js';
import { packed, pythonZip } from './packing.js';

const SMALL = diskLike(300 * KiB);
/** Large enough to need a pass. */
const LARGE = Buffer.concat([SMALL, quickDisk(MiB), Buffer.alloc(MiB), SMALL]);
const filesWith = (disk) => ({ 'README.txt': 'Read me.\n', 'disk.img': disk, 'z.log': 'Done.\n' });
const ALL = 'README.txt disk.img z.log';
const sevenZip = (flags) => `7zz a -bso0 -mx1 -mmt1 ${flags} a.7z ${ALL}; mv a.7z a`;

afterEach(() => vi.unstubAllEnvs());

test.each([
  ['zip', `zip -0 - ${ALL} > a`],
  ['zip with backslashes', pythonZip(`z.write('disk.img', 'a' + chr(92) + 'disk.img')`)],
  ['7z', sevenZip('-m0=Copy')],
  ['7z with a plain header', sevenZip('-m0=Copy -mhc=off')],
  ...['v7', 'ustar', 'oldgnu', 'gnu', 'pax'].map((format) => [
    `${format} tar`,
    `tar cf a -H ${format} ${ALL}`,
  ]),
  ['tar with ./ and a label', `mkdir d; mv ${ALL} d; tar cf a -V label -C d .`],
  ['tar with absolute names', 'tar cPf a $PWD/disk.img'],
  [
    'tar with a folder that has a size',
    `python3 -c "from tarfile import *; t = open('a', 'w'); d = TarInfo('d'); d.type, d.size = b'5', 4096; t.addfile(d); t.add('disk.img'); t.close()"`,
  ],
  ['bsdtar', `bsdtar cf a ${ALL}`],
  ['tar in xz with an index', `tar c ${ALL} | xz -0 --block-size=512k > a`],
])('read in place: %s', async (_, script) => {
  const at = await packed(filesWith(LARGE), script);
  await expectImage(at('a'), LARGE, { unpackCache: at('cache') });
  expect(existsSync(at('cache'))).toBe(false);
});

test.each([
  ['zip', `zip -1 - ${ALL} > a`],
  ['zip with data descriptors', `zip -1 - ${ALL} | cat > a`],
  ['zip with Deflate64', sevenZip('-tzip -mm=Deflate64')],
  ['zip with LZMA', sevenZip('-tzip -mm=LZMA')],
  ['solid 7z', sevenZip('')],
  ['7z of separate LZMA blocks', sevenZip('-m0=LZMA -ms=off')],
  ['7z with BCJ', sevenZip('-m0=BCJ -m1=LZMA')],
  ['7z with delta and ARM', sevenZip('-m0=Delta:4 -m1=ARM -m2=LZMA2')],
  ['7z with deflate', sevenZip('-m0=Deflate')],
  ['7z with BCJ2', sevenZip('-mf=BCJ2')],
  ['7z by bsdtar', `bsdtar cf a --format 7zip --options compression-level=1 ${ALL}`],
  ['tar in gzip', `tar c ${ALL} | gzip -1 > a`],
  ['tar in zstd', `tar c ${ALL} | zstd -1 > a`],
])('one pass, which is kept: %s', async (_, script) => {
  const at = await packed(filesWith(LARGE), script);
  await expectImage(at('a'), LARGE, { unpackCache: at('cache') });
  // Any pass would meet this limit.
  await expectImage(at('a'), LARGE, { unpackCache: at('cache'), unpackLimit: KiB });
  await expect(openImage(at('a'), { unpackCache: at('other'), unpackLimit: MiB })).rejects.toThrow(
    'raise --unpack-limit',
  );
});

test.each(['-m0=BZip2', '-m0=PPMd', '-m0=LZMA:lc=8', '-m0=BCJ -m1=Deflate', '-tzip -mm=LZMA:lc=8'])(
  'a small archive by 7-Zip: %s',
  async (flags) => {
    await expectImage((await packed(filesWith(SMALL), sevenZip(flags)))('a'), SMALL);
  },
);

test('a 7z from a pipe, whose file has no name', async () => {
  const at = await packed(filesWith(SMALL), '7zz a -bso0 -mx1 -si d.img.7z < disk.img');
  await expectImage(at('d.img.7z'), SMALL);
});

test.each([
  [['a.zip', 'a.z01'], `zip -0 -s 100k a.zip ${ALL}`, 'a.z02', 'its volume a.z02 is missing'],
  [['a.zip'], `zip -fz -s 64k a.zip ${ALL}`, 'a.z01', 'its volume a.z01 is missing'],
  [['a.zip.001'], `7zz a -mx0 -v160k a.zip ${ALL}`, 'a.zip.002', 'a later volume is missing'],
  [['a.7z.001'], `7zz a -mx0 -v160k a.7z ${ALL}`, 'a.7z.002', 'a later volume is missing'],
  [['a.tar.gz.aa'], `tar cz ${ALL} | split -b 100k - a.tar.gz.`, 'a.tar.gz.ab', 'cut short'],
])('volumes are joined, and a missing one is told: %s', async (names, script, lost, message) => {
  const at = await packed(filesWith(SMALL), script);
  for (const name of names) {
    expect(await vdmount(['convert', '--force', at(name), at('out')])).toMatchObject({ code: 0, stderr: '' });
    expectBytes(readFileSync(at('out')), SMALL);
  }
  rmSync(at(lost));
  await expect(openImage(at(names[0]))).rejects.toThrow(message);
});

test.each([
  'tar -S -H oldgnu',
  'tar -S -H pax --sparse-version=0.0',
  'tar -S -H pax --sparse-version=0.1',
  'tar -S -H pax --sparse-version=1.0',
  'bsdtar',
])('a sparse member has its holes: %s', async (tar) => {
  const [at, next, model] = [scratch(), random(7), Buffer.alloc(4 * MiB + 5)];
  const fd = openSync(at('disk.raw'), 'w');
  for (let offset = 8 * KiB; offset < 3 * MiB; offset += (3 + next(9)) * 4 * KiB) {
    const data = noise(1 + next(5000), offset);
    data.copy(model, offset);
    writeSync(fd, data, 0, data.length, offset);
  }
  closeSync(fd);
  truncateSync(at('disk.raw'), model.length);
  const archive = (await packed({ 'z.txt': 'after' }, `${tar} -czf a.tgz z.txt -C ${at()} disk.raw`))(
    'a.tgz',
  );
  await expectImage(archive, model);
  const map = JSON.parse(await vdmountOk('map', '--output=json', archive));
  expect(map.filter(({ zero }) => zero).length).toBeGreaterThan(50);
});

test("macOS's zip of more than 4 GiB has its offsets and sizes restored", async () => {
  const at = await packed(
    { 'a.txt': 'a', 'disk.img': SMALL, 'z.txt': 'z' },
    'zip -0X a.zip a.txt disk.img z.txt',
  );
  // With 4 GiB of zeros more in the disk, every field of 32 bits stays as it is.
  const bytes = readFileSync(at('a.zip'));
  const cut = bytes.indexOf('disk.img') + 'disk.img'.length + 512;
  const fd = openSync(put(at('big.zip'), bytes.subarray(0, cut)), 'r+');
  writeSync(fd, bytes, cut, bytes.length - cut, cut + 4 * GiB);
  closeSync(fd);
  const image = await openImage(at('big.zip'));
  expect(image.size).toBe(4 * GiB + SMALL.length);
  expectBytes(await readRange(image, 4 * GiB + 512).finally(() => image.close()), SMALL.subarray(512));
});

test.each([`zip -0 - ${ALL} > a`, sevenZip('-m0=Copy')])(
  'verify checks a stored member: %s',
  async (script) => {
    const at = await packed(filesWith(SMALL), script);
    const verdict = async () => JSON.parse((await vdmount(['verify', '--output=json', at('a')])).stdout);
    const stored = crc32(SMALL).toString(16).padStart(8, '0');
    expect(await verdict()).toMatchObject({
      result: 'verified',
      checksums: [{ name: 'member disk.img', stored }],
    });
    put(at('a'), flipped(readFileSync(at('a')), 9000));
    expect(await verdict()).toMatchObject({ result: 'mismatch' });
  },
);

test.each([
  ['zip', `zip -1 - ${ALL} > a`],
  ['Deflate64', sevenZip('-tzip -mm=Deflate64')],
  ['7z', sevenZip('')],
])('a damaged or cut archive is refused: %s', async (_, script) => {
  for (const disk of [SMALL, LARGE]) {
    const at = await packed(filesWith(disk), script);
    const whole = readFileSync(at('a'));
    for (const bytes of [flipped(whole, 9000), whole.subarray(0, -10), whole.subarray(0, 9000)])
      await expect(openImage(put(at('a'), bytes))).rejects.toMatchObject({ code: 'EIO' });
  }
});

test('verify counts the CRC of a compressed member too', async () => {
  const at = await packed(filesWith(SMALL), sevenZip(''));
  expect(JSON.parse(await vdmountOk('verify', '--output=json', at('a'))).result).toBe('verified');
});

test('the limit for a bomb holds for all members together', async () => {
  const at = await packed({ 'd.001': LARGE, 'd.002': LARGE }, '7zz a -mx1 -ms=off a.7z d.001 d.002');
  await expect(openImage(at('a.7z'), { unpackLimit: 4 * MiB })).rejects.toThrow('raise --unpack-limit');
});

test("the limit for a bomb counts from all of a zip's volumes", async () => {
  const at = await packed({ 'disk.img': SMALL }, 'zip -fz -s 64k a.zip disk.img; rm disk.img');
  const total = readdirSync(at()).reduce((sum, name) => sum + statSync(at(name)).size, 0);
  // The entry's size is the first value in its zip64 field.
  const last = readFileSync(at('a.zip'));
  last.writeBigUInt64LE(2n ** 42n, last.indexOf('01000800', last.lastIndexOf('disk.img'), 'hex') + 4);
  await expect(openImage(put(at('a.zip'), last))).rejects.toThrow(
    `more than ${formatSize(256 * GiB + 100_000 * total)};`,
  );
});

test.each(['gnu', 'pax'])('names in a %s tar that are not UTF-8 stay distinct', async (format) => {
  const other = quickDisk(64 * KiB);
  const at = await packed(
    { a: SMALL, b: other },
    `mv a "$(printf '\\344').img"; mv b "$(printf '\\366')2.img"; cp ./*2.img "$(printf '\\366').img"
     LC_ALL=C; tar cf a.tar -H ${format} *.img; rm *.img`,
  );
  await expectImage(at('a.tar'), SMALL, { disk: 'ä.img' });
  await expectImage(at('a.tar'), other, { disk: 'ö.img' });
  // As an overlay may have stored such a name from the command line.
  await expectImage(at('a.tar'), other, { disk: '\ufffd2.img' });
});

test('a zip whose entries share their bytes is refused', async () => {
  const at = await packed(filesWith(SMALL), pythonZip(`z.write('disk.img'); z.filelist *= 2`));
  await expect(openImage(at('a'))).rejects.toThrow('overlap');
});

test.each([
  ['is encrypted', `zip -P secret - ${ALL} > a`],
  ['is encrypted', `zip -0 -P secret - ${ALL} > a`],
  ['is encrypted', sevenZip('-tzip -mem=AES256 -psecret')],
  ['is encrypted', sevenZip('-psecret')],
  ['is encrypted', sevenZip('-psecret -mf=BCJ2')],
  ['is encrypted', sevenZip('-psecret -mhe')],
  ['XVA', 'cp z.log ova.xml; tar cf a ova.xml disk.img'],
  ['compressed with PPMd: unpack it first', sevenZip('-tzip -mm=PPMd')],
])('refused: %s, %s', async (message, script) => {
  await expect(openImage((await packed(filesWith(SMALL), script))('a'))).rejects.toThrow(message);
});

test('a method that needs 7-Zip says so where there is none', async () => {
  const at = await packed(filesWith(SMALL), sevenZip('-tzip -mm=Deflate64'));
  vi.stubEnv('PATH', at());
  await expect(openImage(at('a'))).rejects.toThrow('Deflate64 needs 7-Zip');
});

test.each(['exit 8', 'exit 255', 'kill -9 $$'])(
  '7-Zip that stops early shows no damage: %s',
  async (script) => {
    const at = await packed(
      { ...filesWith(LARGE), '7zz': `#!/bin/sh\n${script}` },
      sevenZip('-tzip -mm=Deflate64'),
    );
    chmodSync(at('7zz'), 0o755);
    vi.stubEnv('PATH', at());
    await expect(openImage(at('a'))).rejects.toMatchObject({ code: 'ENOTSUP' });
  },
);
