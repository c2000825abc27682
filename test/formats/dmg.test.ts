import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { adc } from '../../src/formats/dmg/adc.js';
import { openImage } from '../../src/index.js';
import { verify } from '../../src/commands/inspect/verify/index.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { dmg, dmgFiles } from '../support/apple.js';
import { put } from '../support/containers.js';
import { expectBytes, expectImage, noise, random, readRange, sha256 } from '../support/data.js';
import { flipByte } from '../support/ewf.js';
import { writeFolder } from '../support/folder.js';
import { mount } from '../support/mount.js';
import { nginx } from '../support/nginx.js';
import { attempt, qemuImg, vdmount as command } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { warningsFor } from '../support/warnings.js';

const CHUNK = 65_536;
const text = Buffer.from(Array.from({ length: CHUNK }, (_, at) => 1 + (Math.floor(Math.sqrt(at * 9)) % 99)));
const bytes = Buffer.concat([text, noise(CHUNK), Buffer.alloc(2 * CHUNK), text, noise(5120, 2)]);
const ENTRIES = 204 + 40;

function writeSegments(at, files) {
  const nameOf = (index) => (index ? `disk.00${index + 1}.dmgpart` : 'disk.dmg');
  writeFolder(at(), Object.fromEntries(files.map((file, index) => [nameOf(index), file])));
  return at('disk.dmg');
}

test.each(['raw', 'zlib', 'bzip2', 'lzma', 'adc', 'lzfse'])(
  '%s reads as in 7-Zip, and verifies',
  async (codec) => {
    const path = put(scratch()('disk.dmg'), dmg(bytes, { codecs: [codec] }));
    expectBytes(execFileSync('7zz', ['e', '-so', '-tdmg', path]), bytes);
    await expectImage(path, bytes);
    expect((await verify(path, { digests: [] })).result).toBe('verified');
  },
);

test('LZFSE that is only stored reads too', async () => {
  await expectImage(put(scratch()('disk.dmg'), dmg(bytes, { codecs: ['stored lzfse'] })), bytes);
});

test('ADC copies from near and far, and never leaves its buffers', () => {
  const decode = (hex, length) => {
    const into = Buffer.alloc(length);
    adc.decode(Buffer.from(hex, 'hex'), into);
    return into.toString('hex');
  };
  expect(decode('83feedface0000400006', 11)).toBe('feedfacecececefeedface');
  expect(() => decode('80aa0001', 4)).toThrow('before its start');
  expect(() => decode('80aa0000', 3)).toThrow('more than 3');
  for (const cut of ['', '81aa', '80aa00', '80aa4000']) expect(() => decode(cut, 9)).toThrow('not 9');
});

test.each([{}, { fork: true }, { lead: 1000 }])(
  '%j reads as in QEMU, which opens its overlay',
  async (options) => {
    const at = scratch();
    await expectImage(put(at('disk.dmg'), dmg(bytes, options)), bytes);
    await qemuImg('create', '-f', 'qcow2', '-b', 'disk.dmg', '-F', 'dmg', at('theirs'));
    await expectImage(at('theirs'), bytes);
    await vdmountOk('create', '-b', at('disk.dmg'), at('ours'));
    await qemuImg('convert', at('ours'), at('raw'));
    expectBytes(readFileSync(at('raw')), bytes);
  },
);

test.each([{ codecs: ['adc'] }, { codecs: ['bzip2'] }, { segments: 2 }])(
  'QEMU refuses an overlay on %j',
  async (options) => {
    const at = scratch();
    await vdmountOk('create', '-b', writeSegments(at, dmgFiles(bytes, options)), at('overlay'));
    await expectImage(at('overlay'), bytes);
    expect((await attempt('qemu-img', ['convert', at('overlay'), at('raw')])).stderr).toContain(
      'vdmount-dmg',
    );
  },
);

test.each([1, 2, 3, 4, 5, 6])('a random layout reads back and verifies: seed %i', async (seed) => {
  const next = random(seed);
  const disk = noise(512 * (20 + next(200)), seed);
  for (let holes = 4; holes-- > 0;)
    disk
      .subarray(512 + next(disk.length))
      .subarray(0, next(20_000))
      .fill(0);
  const files = dmgFiles(disk, {
    ...{ codecs: ['zlib', 'raw', 'adc'], chunk: 512 * (1 + next(12)), chunksPerTable: 1 + next(20) },
    ...{ fork: seed % 2 === 1, lead: next(700), segments: 1 + next(4), digest: seed % 3 ? 'crc32' : 'md5' },
  });
  const path = writeSegments(scratch(), files);
  await expectImage(path, disk);
  expect((await verify(path, { digests: [] })).result).toBe('verified');
});

test('segments mount from a server, and a wrong set is refused', async () => {
  const at = scratch();
  const path = writeSegments(at, dmgFiles(bytes, { segments: 3 }));
  const mounted = await mount([(await nginx(at())).url('disk.dmg')], at('mnt'));
  expectBytes(readFileSync(mounted.path('disk.dd')), bytes);
  const second = at('disk.002.dmgpart');
  await expect(openImage(second)).rejects.toThrow('segment 2 of a DMG: name disk.dmg');
  writeFileSync(second, readFileSync(at('disk.003.dmgpart')));
  await expect(openImage(path)).rejects.toThrow('says that it is segment 3');
  writeFileSync(second, dmgFiles(bytes, { segments: 3, id: 2 })[1]);
  await expect(openImage(path)).rejects.toThrow('belongs to another image');
  writeFileSync(second, noise(4096));
  await expect(openImage(path)).rejects.toThrow('may be truncated');
  rmSync(second);
  await expect(openImage(path)).rejects.toThrow('disk.002.dmgpart, is missing');
});

test.each(['crc32', 'md5'])('verify names each %s that a changed byte breaks', async (digest) => {
  const path = put(scratch()('disk.dmg'), dmg(bytes, { codecs: ['raw'], digest }));
  const failing = async () => {
    const { code, stdout } = await vdmount(['verify', '--json', '-d', 'md5', path]);
    const { result, checksums } = JSON.parse(stdout);
    expect([code, result, checksums.length]).toEqual([1, 'mismatch', 4]);
    return checksums.filter(({ matches }) => !matches).map(({ name }) => name);
  };
  flipByte(path, 2 * CHUNK + 9);
  expect(await failing()).toEqual(['data fork', 'block table 1, part 1']);
  expect((await vdmount(['verify', '-q', path])).stdout).toMatch(/data fork: \w+ \w+ {2}DOES NOT MATCH/);
  flipByte(path, 2 * CHUNK + 9);
  flipByte(path, readFileSync(path).length - 512 + 360);
  expect(await failing()).toEqual(['master checksum']);
});

test("a parent's checksums can fail an overlay, but do not vouch for it", async () => {
  const at = scratch();
  put(at('disk.dmg'), dmg(bytes, { codecs: ['raw'] }));
  await qemuImg('create', '-f', 'qcow2', '-b', 'disk.dmg', '-F', 'dmg', at('overlay'));
  const steps = [];
  const { result, checksums } = await verify(at('overlay'), {
    digests: [],
    progress: (...step) => steps.push(step),
  });
  expect([result, checksums[0].image]).toEqual(['unverified', at('disk.dmg')]);
  expect(steps.at(-1)[0]).toBe(steps.at(-1)[1]);
  flipByte(at('disk.dmg'), 9);
  expect((await verify(at('overlay'), { digests: [] })).result).toBe('mismatch');
});

test.each(['zlib', 'bzip2', 'lzma', 'lzfse'])(
  'a damaged %s chunk is an error, and a bad range',
  async (codec) => {
    const path = put(scratch()('disk.dmg'), dmg(bytes, { codecs: [codec] }).fill(0xff, 4, 16));
    const image = await openImage(path);
    onTestFinished(() => image.close());
    await expect(readRange(image, 0, 512)).rejects.toMatchObject({ code: 'EIO' });
    expectBytes(await readRange(image, CHUNK), bytes.subarray(CHUNK));
    expect(await verify(path, { digests: [] })).toMatchObject({
      result: 'damaged',
      badRanges: [{ offset: 0, length: CHUNK }],
    });
  },
);

test('sectors that no table covers are an error, not zeros', async () => {
  const edit = (table, number) => (number === 0 ? Buffer.alloc(300) : table);
  const image = await openImage(put(scratch()('disk.dmg'), dmg(bytes, { edit })));
  onTestFinished(() => image.close());
  await expect(readRange(image, 0, 512)).rejects.toThrow('no block table covers');
  expectBytes(await readRange(image, 3 * CHUNK), bytes.subarray(3 * CHUNK));
});

test('a trailer that counts fewer sectors than the tables draws a warning', async () => {
  const file = dmg(bytes);
  file.writeUInt32BE(CHUNK / 512, file.length - 512 + 496);
  expect(await warningsFor(put(scratch()('disk.dmg'), file), bytes.subarray(0, CHUNK))).toEqual([
    expect.stringContaining(`block tables cover ${bytes.length} bytes`),
  ]);
});

test.each([
  ['unknown type 0x80000009', dmg(bytes, { codecs: ['unknown'] })],
  ['block tables overlap', dmg(bytes, { edit: (table) => table.fill(0, 8, 16) })],
  ['out of order', dmg(bytes, { edit: (table) => table.fill(1, ENTRIES + 14, ENTRIES + 15) })],
  ['more than 64 MiB', dmg(bytes, { edit: (table) => table.fill(1, ENTRIES + 20, ENTRIES + 21) })],
])('refused: %s', async (cause, content) => {
  const path = put(scratch()('disk.dmg'), content);
  for (const format of [undefined, 'dmg']) await expect(openImage(path, { format })).rejects.toThrow(cause);
});

test('an image without tables is its data fork, if that has the size of the disk', async () => {
  const at = scratch();
  const disk = noise(CHUNK);
  const stripped = (codec) => {
    const file = dmg(disk, { codecs: [codec] });
    return put(at('disk.dmg'), file.fill(0, file.length - 512 + 216, file.length - 512 + 232));
  };
  await expectImage(stripped('raw'), disk);
  await expect(openImage(stripped('zlib'))).rejects.toThrow('no block tables');
});

test('a DMG is never written in place', async () => {
  const path = put(scratch()('disk.dmg'), dmg(bytes));
  expect((await vdmount(['--writable', path, scratch()()])).stderr).toContain('cannot be written in place');
  expect(await vdmountOk('info', path)).toContain('variant: zlib');
});

test('with no programs, zlib and ADC read, and LZFSE says what it needs', async () => {
  const at = scratch();
  const env = { PATH: at() };
  const check = (codecs) =>
    command(['verify', '-d', 'sha256', put(at('disk.dmg'), dmg(bytes, { codecs }))], { env });
  expect((await check(['zlib', 'adc'])).stdout).toContain(sha256(bytes));
  expect((await check(['lzfse'])).stderr).toContain('install the package 7zip');
});
