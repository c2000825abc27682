// The compressed files of a mount share its descriptors and temporary room, and leave no clear data on a drive.
import fs from 'node:fs';
import { gzipSync } from 'node:zlib';
import { afterEach, expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { put } from '../support/containers.js';
import { expectBytes, expectImage, noise, readRange } from '../support/data.js';
import { faultyHttp } from '../support/faulty-http.js';
import { mount } from '../support/mount.js';
import { run, until, vdmountOk } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { flipped, pack, quickDisk, seekableZstd } from './packers.js';

afterEach(() => void vi.unstubAllEnvs());

/** The files in `folder` that a process has open, with a name or without. */
function openIn(folder, pid = 'self') {
  const paths = fs.readdirSync(`/proc/${pid}/fd`).map((fd) => `/proc/${pid}/fd/${fd}`);
  return paths.filter((path) => fs.existsSync(path) && fs.readlinkSync(path).startsWith(folder));
}

const resultsIn = (cache) =>
  fs.readdirSync(`${cache}/unpacked-v1`).map((name) => `${cache}/unpacked-v1/${name}`);

async function tmpfs(path, size) {
  fs.mkdirSync(path);
  await run('mount', ['-t', 'tmpfs', '-o', `size=${size},mode=700`, 'small', path]);
  return path;
}

function freeIn(path) {
  const { bavail, bsize } = fs.statfsSync(path);
  return bavail * bsize;
}

/** Returns the first one's path. */
const segments = (at, suffix, packed) =>
  packed.map((bytes, index) => put(at(`d.${String(index + 1).padStart(3, '0')}.${suffix}`), bytes))[0];

test.each([undefined, 0])('a set needs few descriptors, with a cache of size %s', async (unpackCacheSize) => {
  const at = scratch();
  vi.stubEnv('TMPDIR', at());
  const parts = Array.from({ length: 90 }, (_, index) => noise(8 * KiB, index + 1));
  const first = segments(
    at,
    'gz',
    parts.map((part) => gzipSync(part)),
  );
  const image = await openImage(first, { unpackCache: at('cache'), unpackCacheSize });
  expectBytes(await readRange(image), Buffer.concat(parts));
  expect(openIn(at()).length).toBeLessThan(65);
  await image.close();
  expect(openIn(at())).toEqual([]);
});

test('results that hold no descriptor are not evicted, and are made again if they are deleted', async () => {
  const [at, part] = [scratch(), noise(9 * KiB)];
  const options = { unpackCache: at('cache'), unpackCacheSize: 1 };
  const packed = pack('zstd', part);
  const image = await openImage(segments(at, 'zst', Array(60).fill(packed)), options);
  await expectImage(put(at('other.zst'), packed), part, options);
  expect(resultsIn(at('cache'))).toHaveLength(61);
  fs.rmSync(at('cache'), { recursive: true });
  expectBytes(await readRange(image), Buffer.concat(Array(60).fill(part)));
  await image.close();
});

test.each([
  ['a changed byte', (bytes) => flipped(bytes, MiB + 50 * KiB)],
  ['a new hole', (bytes) => bytes.fill(0, MiB, 2 * MiB)],
  ['a cut', (bytes) => bytes.subarray(0, MiB + 8 * KiB)],
])('%s in a result is found, even where it has been read before', async (_, damage) => {
  const [at, bytes] = [scratch(), noise(2 * MiB)];
  const image = await openImage(put(at('d.zst'), pack('zstd -1', bytes)), { unpackCache: at('cache') });
  expectBytes(await readRange(image), bytes);
  const [result] = resultsIn(at('cache'));
  put(result, damage(fs.readFileSync(result)));
  await expect(readRange(image, MiB + 40 * KiB + 1, 4 * KiB)).rejects.toMatchObject({ code: 'EIO' });
  await image.close();
});

test('a pass evicts before it fails, and leaves the reserve even if every segment is small', async () => {
  const at = scratch();
  const options = { unpackCache: await tmpfs(at('cache'), '136m') };
  const bytes = Buffer.alloc(3 * MiB, 'data');
  const packed = pack('zstd -1', bytes);
  for (const name of 'abcd') await expectImage(put(at(`${name}.zst`), packed), bytes, options);
  expect(resultsIn(at('cache'))).toHaveLength(2);
  await expect(openImage(segments(at, 'zst', Array(4).fill(packed)), options)).rejects.toThrow('128 MiB');
  expect(freeIn(at('cache'))).toBeGreaterThanOrEqual(128 * MiB);
});

test('large blocks within large blocks do not wait for each other', async () => {
  const [at, bytes] = [scratch(), noise(9 * MiB)];
  const twice = seekableZstd(seekableZstd(bytes, 2 * MiB + 512), 2 * MiB + 512);
  vi.stubEnv('TMPDIR', '/nonexistent');
  const image = await openImage(put(at('d.zst.zst'), twice));
  expectBytes(await readRange(image), bytes);
  await image.close();
});

const SECRET = quickDisk(5 * MiB, 'SECRET');

test.each([
  ['unpacked data', 'zstd -1', {}],
  ['checkpoints', 'gzip -1', {}],
  ['data that is not kept', 'zstd -1', { unpackCacheSize: 0 }],
  ['decoded blocks', 'xz -0 -T1 --block-size=3MiB', {}],
  ['fetched blocks'],
])('no file holds %s in the clear', async (_, command, options) => {
  const at = scratch();
  fs.mkdirSync(at('tmp'));
  vi.stubEnv('TMPDIR', at('tmp'));
  const name = command ? put(at('d'), pack(command, SECRET)) : (await faultyHttp(SECRET)).url();
  const image = await openImage(name, { ...options, unpackCache: at('tmp') });
  expectBytes(await readRange(image), SECRET);
  const files = () => openIn(at('tmp')).filter((path) => fs.statSync(path).isFile());
  await until(() => files().some((path) => fs.statSync(path).size > 0), 'a file with data');
  const stored = Buffer.concat(files().map((path) => fs.readFileSync(path)));
  // Checkpoints are compressed, and each starts with zstd's signature.
  const clear = ['SECRET', 'vdmount', Buffer.from('28b52ffd', 'hex')];
  expect(clear.filter((text) => stored.includes(text))).toEqual([]);
  await image.close();
});

test("7-Zip's copy of an archive is encrypted", async () => {
  const at = scratch();
  const bytes = noise(3 * MiB);
  await run('7zz', [
    'a',
    '-tzip',
    '-mx1',
    '-mm=Deflate64',
    at('a.zip'),
    put(at('d.img'), bytes.fill(0, MiB)),
  ]);
  fs.mkdirSync(at('bin'));
  const real = (await run('sh', ['-c', 'command -v 7zz'])).trim();
  fs.writeFileSync(at('bin/7zz'), `#!/bin/sh\ncat /proc/self/fd/3 >${at('copy')}; exec ${real} "$@"`, {
    mode: 0o755,
  });
  vi.stubEnv('PATH', `${at('bin')}:${process.env.PATH}`);
  await expectImage(at('a.zip'), bytes);
  const [copy, sample] = [fs.readFileSync(at('copy')), fs.readFileSync(at('a.zip')).subarray(5000, 5016)];
  expect([copy.length > MiB, copy.includes(sample)]).toEqual([true, false]);
});

test('the key of a result follows from its bytes, and clear results of an earlier version are deleted', async () => {
  const [at, server] = [scratch(), await faultyHttp(pack('zstd -1', noise(MiB)))];
  const options = { unpackCache: at('cache') };
  fs.mkdirSync(at('cache/unpacked-v1'), { recursive: true, mode: 0o700 });
  for (const name of ['0'.repeat(32), `${'1'.repeat(32)}.part`]) put(at(`cache/unpacked-v1/${name}`), SECRET);
  await expectImage(server.url('d.zst'), noise(MiB), options);
  expect(resultsIn(at('cache'))).toEqual([expect.stringMatching(/\.v2$/)]);
  // The same URL, size, ETag, start and end.
  server.bytes = flipped(server.bytes, 0.4 * server.bytes.length);
  await expect(openImage(server.url('d.zst'), options)).rejects.toThrow('does not unpack');
});

test('caches take a quarter of the free room in all, and give it to an overlay that needs it', async () => {
  const [at, part] = [scratch(), Buffer.alloc(9 * MiB, 'SECRET')];
  const first = segments(at, 'zst', Array(5).fill(seekableZstd(part, 3 * MiB)));
  const env = { TMPDIR: await tmpfs(at('tmp'), '48m') };
  const mounted = await mount(['--ephemeral', '--name', 'd', first], at('mnt'), { env });
  const direct = (...args) => run('dd', [...args, 'bs=1M', 'status=none']);
  for (let block = 14; block >= 0; block--)
    await direct(`if=${mounted.path('d')}`, 'of=/dev/null', `skip=${3 * block}`, 'count=1', 'iflag=direct');
  const taken = (48 * MiB - freeIn(at('tmp'))) / MiB;
  expect([taken > 8, taken < 13]).toEqual([true, true]);
  const written = Buffer.alloc(42 * MiB, 'PRIVATE');
  await direct(
    `if=${put(at('new'), written)}`,
    `of=${mounted.path('d')}`,
    'oflag=direct',
    'conv=notrunc,fsync',
  );
  await direct(`if=${mounted.path('d')}`, `of=${at('back')}`, 'iflag=direct');
  expectBytes(fs.readFileSync(at('back')), Buffer.concat([written, part.subarray(6 * MiB)]));
  const { pid } = JSON.parse(await vdmountOk('status', '--json', at('mnt')));
  expect(openIn(at('tmp'), pid).map((path) => fs.readFileSync(path).includes('PRIVATE'))).toEqual([
    false,
    false,
  ]);
  await mounted.unmount();
});
