import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { verify } from '../../src/commands/inspect/verify/index.js';
import { diskLike, expectBytes, noise } from '../support/data.js';
import {
  acquire,
  checked,
  digestOf,
  entriesOf,
  flipByte,
  record,
  sectionsOf,
  segmentWriter,
} from '../support/ewf.js';
import { mount } from '../support/mount.js';
import { qemuImg, vdmount } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const CHUNK = 32768;
const hex = (algorithm, bytes) => digestOf(algorithm, bytes).toString('hex');

test('sound evidence verifies, and mounts with the same bytes', async () => {
  const at = scratch();
  const bytes = diskLike(3_000_320);
  const [first] = await acquire(at, 'disk', bytes, '-d', 'sha1');
  const { code, stdout } = await vdmount(['verify', first]);
  expect(code).toBe(0);
  expect(stdout).toContain(`${hex('md5', bytes)}  matches`);
  expect(stdout).toContain(`${hex('sha1', bytes)}  matches`);
  expect(stdout).toContain(`${hex('sha256', bytes)}  none stored`);
  expectBytes(readFileSync((await mount([first], at('mnt'))).path('disk.dd')), bytes);
});

test('any image is hashed, in order and with progress, and no stored hash is said to be none', async () => {
  const at = scratch();
  const bytes = diskLike(30_000_128);
  writeFileSync(at('raw'), bytes);
  await qemuImg(
    'convert',
    '-c',
    '-o',
    'compression_type=zstd',
    '-f',
    'raw',
    '-O',
    'qcow2',
    at('raw'),
    at('qcow2'),
  );
  const steps = [];
  const { result, hashes } = await verify(at('qcow2'), { progress: (done) => steps.push(done) });
  expect(result).toBe('unverified');
  for (const digest of ['md5', 'sha1', 'sha256'])
    expect(hashes[digest]).toEqual({ computed: hex(digest, bytes) });
  expect(steps.at(-1)).toBe(bytes.length);

  await expect(verify(at('qcow2'), { signal: AbortSignal.abort(new Error('stop')) })).rejects.toThrow('stop');

  writeFileSync(at('empty'), '');
  const { code, stdout } = await vdmount(['verify', '-d', 'SHA-256', at('empty')]);
  expect([code, stdout.includes('MD5')]).toEqual([0, false]);
  expect(stdout).toContain(hex('sha256', ''));
  expect(stdout).toContain('no hash is stored');
  expect((await vdmount(['verify', '-d', 'crc', at('empty')])).code).toBe(2);
});

test('every bad chunk is listed exactly', async () => {
  const bytes = noise(20 * CHUNK);
  const [path] = await acquire(scratch(), 'disk', bytes, '-c', 'none');
  const [{ body }] = sectionsOf(path, 'sectors');
  for (const chunk of [2, 3, 19]) {
    flipByte(path, body + chunk * (CHUNK + 4) + 9);
    bytes.fill(0, chunk * CHUNK, (chunk + 1) * CHUNK);
  }
  const { code, stdout } = await vdmount(['verify', '--json', path]);
  expect(code).toBe(1);
  expect(JSON.parse(stdout)).toMatchObject({
    result: 'damaged',
    hashes: { md5: { computed: hex('md5', bytes), matches: false } },
    badRanges: [
      { offset: 2 * CHUNK, length: 2 * CHUNK },
      { offset: 19 * CHUNK, length: CHUNK },
    ],
  });
});

test.each([
  ['table', 30],
  ['hash', 3],
])('a damaged %s section fails though no data is lost', async (type, within) => {
  const [path] = await acquire(scratch(), 'disk', noise(9 * CHUNK));
  flipByte(path, sectionsOf(path, type)[0].body + within);
  expect(await verify(path)).toMatchObject({
    result: 'damaged',
    badRanges: [],
    damage: [expect.stringContaining(type)],
  });
});

test('a wrong hash fails, and acquisition errors alone do not', async () => {
  const at = scratch();
  const bytes = noise(CHUNK);
  for (const hashed of [bytes, 'other bytes']) {
    const writer = segmentWriter(at('disk.E01'), 1);
    writer.volume({ chunks: 1 });
    const chunkAt = writer.at + 76;
    writer.section('sectors', checked(bytes));
    writer.tables(0, entriesOf([chunkAt]));
    writer.section('error2', Buffer.concat([checked(record(516, { 0: 1 })), entriesOf([8, 2])]));
    writer.section('hash', checked(record(32, { 0: digestOf('md5', hashed) })));
    writer.end('done');
    const { code, stdout } = await vdmount(['verify', at('disk.E01')]);
    expect(stdout).toContain('Unreadable at acquisition:\n  bytes 4096 to 5119');
    expect([code, stdout.includes('DOES NOT MATCH')]).toEqual(hashed === bytes ? [0, false] : [1, true]);
  }
});
