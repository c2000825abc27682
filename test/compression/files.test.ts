// Compressed images, opened as a user would.
import { existsSync, readFileSync } from 'node:fs';
import { constants, gzipSync } from 'node:zlib';
import { afterEach, expect, test, vi } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { vdmount, vdmountOk } from '../commands/in-process.js';
import { put } from '../support/containers.js';
import { diskLike, expectBytes, expectDisk, expectImage, noise, random, readRange } from '../support/data.js';
import { faults, faultyHttp } from '../support/faulty-http.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { flipped, pack, quickDisk, seekableZstd } from './packers.js';

const SMALL = diskLike(700 * KiB + 3);
/** Several spans between checkpoints, some of them zeros, and several pieces of an unpacked file. */
const LARGE = Buffer.concat([
  diskLike(MiB),
  quickDisk(3 * MiB),
  Buffer.alloc(5 * MiB),
  quickDisk(2 * MiB + 77, 2),
]);
const inParts = (bytes, length, packer) =>
  Buffer.concat(
    Array.from({ length: Math.ceil(bytes.length / length) }, (_, n) =>
      packer(bytes.subarray(n * length, (n + 1) * length)),
    ),
  );

afterEach(() => vi.unstubAllEnvs());

test.each([
  ['small blocks', SMALL, () => pack('xz -0 --block-size=64k', SMALL)],
  ['large blocks', LARGE, () => pack('xz -0 -T2 --block-size=3M --check=sha256', LARGE)],
  ['blocks of both kinds', LARGE, () => pack('xz --x86 --lzma2=preset=0 --block-list=1k,3M,5k,4M,0', LARGE)],
  [
    'streams with padding, and an empty one',
    SMALL,
    () => inParts(SMALL, 300_000, (part) => pack(`xz -0 -C crc32; head -c 8 /dev/zero; xz </dev/null`, part)),
  ],
  ['zstd with checksums in its frames', SMALL, () => seekableZstd(SMALL, 200_000)],
  ['zstd with checksums in its table', LARGE, () => seekableZstd(LARGE, 3 * MiB, { checksums: 'table' })],
])('an index is used in place: %s', async (_, bytes, packed) => {
  const at = scratch();
  await expectImage(put(at('disk'), packed()), bytes, { unpackCache: at('cache') });
  expect(existsSync(at('cache'))).toBe(false);
});

test.each([
  ['gzip', LARGE, () => pack('gzip -1', LARGE)],
  ['gzip of many members', LARGE, () => inParts(LARGE, 65_280, (part) => gzipSync(part, { level: 1 }))],
  [
    'gzip whose members end with spans',
    LARGE,
    () => inParts(LARGE, MiB, (part) => gzipSync(part, { level: 1 })),
  ],
  ['gzip that only stores', LARGE, () => gzipSync(LARGE, { level: 0 })],
  [
    'gzip with fixed codes',
    LARGE,
    () => gzipSync(LARGE, { level: 1, memLevel: 1, strategy: constants.Z_FIXED }),
  ],
  ['xz of one block', LARGE, () => pack('xz -0', LARGE)],
  ['zstd of one frame', LARGE, () => pack('zstd -1', LARGE)],
  ['pzstd', SMALL, () => pack('pzstd -1 -c', SMALL)],
  [
    'two seekable zstd files in a row',
    SMALL,
    () => inParts(SMALL, 400_000, (part) => seekableZstd(part, 200_000)),
  ],
  ['bzip2 of several streams', SMALL, () => inParts(SMALL, 400_000, (part) => pack('bzip2 -1', part))],
  ['xz in gzip', SMALL, () => pack('xz -0 --block-size=200k | gzip -1', SMALL)],
])('one pass opens %s', async (_, bytes, packed) => {
  await expectImage(put(scratch()('disk'), packed()), bytes);
});

test.each(['gzip', 'xz', 'zstd', 'bzip2'])('%s of nothing is an empty disk', async (program) => {
  const image = await openImage(put(scratch()(`empty.${program.replace('gzip', 'gz')}`), pack(program, '')));
  await image.close();
  expect(image.size).toBe(0);
});

test('what comes out is recognised again, in every command', async () => {
  const at = scratch();
  await qemuImg('convert', '-O', 'qcow2', put(at('d.raw'), SMALL.subarray(0, 512 * KiB)), at('d.qcow2'));
  put(at('d.qcow2.xz'), pack('xz -0 --block-size=128k', readFileSync(at('d.qcow2'))));
  expect(await vdmountOk('info', at('d.qcow2.xz'))).toMatch(
    /xz\+qcow2.*read in place: 7 blocks of up to 128 KiB/s,
  );
  await vdmountOk('convert', '-O', 'vdi', at('d.qcow2.xz'), at('d.vdi'));
  await qemuImg('compare', at('d.raw'), at('d.vdi'));
  await vdmountOk('compare', at('d.raw'), at('d.qcow2.xz'));
  await expectImage(at('d.qcow2.xz'), readFileSync(at('d.qcow2.xz')), { format: 'raw' });
});

test('the files of an image may be compressed one by one', async () => {
  const at = scratch();
  const bytes = SMALL.subarray(0, 512 * KiB);
  await qemuImg(
    'convert',
    '-O',
    'vmdk',
    '-o',
    'subformat=monolithicFlat',
    put(at('d.raw'), bytes),
    at('d.vmdk'),
  );
  await run('sh', ['-c', 'split -d -a 3 -b 200k d.raw part. && gzip -1 *'], { cwd: at() });
  for (const name of ['d.vmdk.gz', 'part.000.gz']) await expectImage(at(name), bytes);
  put(at('d-flat.vmdk.gz'), 'no gzip');
  await expect(openImage(at('d.vmdk.gz'))).rejects.toThrow(/d-flat\.vmdk\.gz beside .*does not unpack/);
});

test('bytes after a gzip stream are spoken of each time', async () => {
  const path = put(
    scratch()('d.img.gz'),
    Buffer.concat([gzipSync(SMALL), Buffer.from('# fake certificate')]),
  );
  for (let time = 0; time < 2; time++)
    expect((await vdmount(['info', path])).stderr).toContain(
      'the 18 bytes after the end of its compressed data',
    );
  await expectImage(path, SMALL);
});

const KINDS = {
  'xz blocks': () => pack('xz -0 --block-size=16k', SMALL.subarray(0, 60_000)),
  'zstd frames': () => seekableZstd(SMALL.subarray(0, 60_000), 8192, { checksums: 'table' }),
  xz: () => pack('xz -0', SMALL.subarray(0, 60_000)),
  zstd: () => pack('zstd', SMALL.subarray(0, 60_000)),
  gzip: () => inParts(SMALL.subarray(0, 60_000), 30_000, gzipSync),
  bzip2: () => pack('bzip2', SMALL.subarray(0, 60_000)),
};

test.each(Object.keys(KINDS))('%s, changed or cut anywhere, gives no wrong byte', async (kind) => {
  const [at, packed, next] = [scratch(), KINDS[kind](), random(kind)];
  const format = `${kind.split(' ')[0]}+raw`;
  let failures = 0;
  for (let turn = 0; turn < 40; turn++) {
    const place = turn % 2 ? next(packed.length) : packed.length - 1 - next(100);
    put(at('d'), turn % 5 ? flipped(packed, place) : packed.subarray(0, place));
    const image = await openImage(at('d'), { format, unpackCacheSize: 0 }).catch(() => void failures++);
    for (let offset = 0; offset < Math.min(image?.size ?? 0, 50_000); offset += 10_000) {
      const bytes = await readRange(image, offset, 100).catch(() => void failures++);
      if (bytes) expectBytes(bytes, SMALL.subarray(offset, offset + 100), `turn ${turn}`);
    }
    await image?.close();
  }
  expect(failures).toBeGreaterThan(20);
});

test.each([256 * KiB, 2.5 * MiB])('a damaged block of %i bytes spoils no other', async (block) => {
  const bytes = quickDisk(3 * block);
  const packed = pack(`xz -0 --block-size=${block}`, bytes);
  const path = put(scratch()('d.xz'), flipped(packed, packed.length / 2));
  const image = await openImage(path);
  await expect(readRange(image, block, 1)).rejects.toMatchObject({
    code: 'EIO',
    message: /xz block is damaged/,
  });
  expectBytes(await readRange(image, 0, block), bytes.subarray(0, block));
  await image.close();
  await expectImage(path, bytes.fill(0, block, 2 * block), { onCorrupt: 'zero' });
});

test('a cut xz file is refused before anything is unpacked', async () => {
  const path = put(scratch()('d.xz'), KINDS.xz().subarray(0, -20));
  await expect(openImage(path)).rejects.toThrow('cut short or damaged');
});

test('a server is asked only for the blocks that are read, and its failure is not taken for damage', async () => {
  const block = 2.25 * MiB;
  const bytes = noise(block);
  const stream = seekableZstd(bytes, block);
  const server = await faultyHttp(seekableZstd(Buffer.concat(Array(16).fill(bytes)), block));
  const image = await openImage(server.url('d.zst'), { format: 'zstd+raw', onCorrupt: 'zero', retryFor: 0 });
  server.answer = faults.status(403);
  await expect(readRange(image, 7 * block, 10)).rejects.toThrow('403');
  server.heal();
  expectBytes(await readRange(image, 7 * block + 5, 10), bytes.subarray(5, 15));
  await image.close();
  expect(server.asked()).toBeLessThan(6 * stream.length);
});

test('with no folder for temporary files, large blocks take turns in memory', async () => {
  const bytes = quickDisk(11 * MiB);
  const path = put(scratch()('d.zst'), seekableZstd(bytes, 2 * MiB + 512));
  vi.stubEnv('TMPDIR', '/nonexistent');
  const image = await openImage(path);
  for (let at = 0; at < 10 * MiB; at += MiB / 4)
    expectBytes(await readRange(image, at, MiB / 4), bytes.subarray(at, at + MiB / 4));
  await expectDisk(image, bytes).finally(() => image.close());
});
