import { constants, deflateRawSync, deflateSync } from 'node:zlib';
import { expect, test, vi } from 'vitest';
import { addRange, salvageFor } from '../../src/disk/salvage.js';
import * as codecs from '../../src/codecs/block.js';
import { MappedDisk } from '../../src/disk/block-map.js';
import { compressBlocks } from '../../src/codecs/compress.js';
import { Streams } from '../../src/disk/packed/readers.js';
import { diskLike, expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { MemoryDisk } from '../support/memory-disk.js';
import { until } from '../support/run.js';

const BLOCK = 32768;
const zstdOf = async (bytes) => (await compressBlocks('zstd', [bytes], Buffer.alloc(bytes.length)))[0];

async function decode(name, stored, size) {
  const into = Buffer.alloc(size, 0xa5);
  await codecs[name].decode(stored, into);
  return into;
}

/** `bytes` as zlib blocks laid end to end, with a record of the reads that reach the file. */
function packedDisk(bytes, { size = BLOCK, salvage } = {}) {
  const parts = [];
  for (let at = 0; at < bytes.length; at += size)
    parts.push(deflateSync(bytes.subarray(at, at + size), { level: 1 }));
  const file = new MemoryDisk(Buffer.concat(parts));
  const reads = vi.spyOn(file, 'read');
  let end = 0;
  const blocks = parts.map(({ length }, index) => ({
    file,
    at: (end += length) - length,
    storedLength: length + 100,
    size: Math.min(size, bytes.length - index * size),
    codec: codecs.zlib,
  }));
  const locate = (offset) => {
    const [block, skip] = [blocks[Math.floor(offset / size)], offset % size];
    return { kind: 'packed', block, skip, length: block.size - skip };
  };
  return {
    disk: new MappedDisk({ label: 'test', size: bytes.length, locate, salvage }),
    file,
    blocks,
    reads,
  };
}

test.each([
  ['deflate', deflateRawSync],
  ['zlib', deflateSync],
  ['zstd', zstdOf],
])('%s ignores what follows the stream, and refuses a short or cut one', async (name, encode) => {
  for (const size of [512, 65536, 2 ** 21]) {
    const bytes = diskLike(size, size);
    const stored = await encode(bytes);
    expectBytes(await decode(name, Buffer.concat([stored, noise(700)]), size), bytes);
    await expect(decode(name, stored, size + 1)).rejects.toThrow();
    await expect(decode(name, stored.subarray(0, stored.length >> 1), size)).rejects.toThrow();
  }
  await expect(decode(name, Buffer.alloc(0), 512)).rejects.toThrow();
});

test('deflate takes a stream that fills the block but does not end there', async () => {
  const bytes = diskLike(2 * BLOCK);
  const unended = deflateRawSync(bytes, { finishFlush: constants.Z_SYNC_FLUSH });
  expectBytes(await decode('deflate', unended, bytes.length), bytes);
  expectBytes(await decode('deflate', deflateRawSync(bytes), BLOCK), bytes.subarray(0, BLOCK));
});

test('zstd joins frames, and bombs are refused', async () => {
  const bytes = diskLike(2 * BLOCK);
  const frames = [await zstdOf(bytes.subarray(0, BLOCK)), await zstdOf(bytes.subarray(BLOCK))];
  expectBytes(await decode('zstd', Buffer.concat(frames), bytes.length), bytes);
  const bomb = Buffer.alloc(2 ** 24);
  await expect(decode('zstd', await zstdOf(bomb), BLOCK)).rejects.toThrow();
  await expect(decode('zlib', deflateSync(bomb), BLOCK)).rejects.toThrow('more than 32768 bytes');
});

test('Adler-32 agrees with zlib', () => {
  for (const bytes of [Buffer.alloc(0), noise(70_001), Buffer.alloc(100_000, 0xff)]) {
    const stored = deflateSync(bytes);
    expect(codecs.adler32(bytes)).toBe(stored.readUInt32BE(stored.length - 4));
  }
});

test('compression leaves out blocks that would not shrink', async () => {
  const blocks = Array.from({ length: 20 }, (_, index) => (index % 3 ? diskLike : noise)(BLOCK, index));
  const results = await compressBlocks('deflate', blocks, Buffer.alloc(20 * BLOCK));
  for (const [index, stored] of results.entries()) {
    if (index % 3) expectBytes(await decode('deflate', stored, BLOCK), blocks[index]);
    else expect(stored).toBeUndefined();
  }
});

test.each([512, BLOCK, 2 ** 21])('blocks of %i bytes read back in any order', async (size) => {
  const bytes = diskLike(size === 512 ? 300_001 : 5_000_001);
  const { disk } = packedDisk(bytes, { size });
  await expectDisk(disk, bytes);
  await disk.close();
});

test('adjacent blocks take one read, and a cached block none', async () => {
  const { disk, reads } = packedDisk(diskLike(2 ** 22));
  await readRange(disk, 0, 2 ** 19);
  expect(reads).toHaveBeenCalledTimes(1);
  await readRange(disk, 3_000_000, 100);
  await readRange(disk, 3_000_200, 100);
  expect(reads).toHaveBeenCalledTimes(2);
});

test.each([4096, 131072])('reads of %i bytes, slightly out of order, are decoded ahead', async (length) => {
  const bytes = diskLike(2 ** 23);
  const { disk, reads } = packedDisk(bytes);
  for (let turn = 0; turn < bytes.length / length; turn++) {
    const offset = (turn ^ 1) * length;
    expectBytes(await readRange(disk, offset, length), bytes.subarray(offset, offset + length));
  }
  expect(reads.mock.calls.length).toBeLessThan(30);
});

test('a damaged block fails only the reads that touch it', async () => {
  const bytes = diskLike(40 * BLOCK);
  const { disk, file, blocks } = packedDisk(bytes);
  file.bytes[blocks[21].at - 1] ^= 1;
  for (let offset = 0; offset < bytes.length; offset += BLOCK / 2) {
    const reading = readRange(disk, offset, BLOCK / 2);
    if (Math.floor(offset / BLOCK) === 20)
      await expect(reading).rejects.toMatchObject({ code: 'EIO', offset });
    else expectBytes(await reading, bytes.subarray(offset, offset + BLOCK / 2));
  }
});

test('salvage gives zeros for damage and logs it once, but not for a failing source', async () => {
  const bytes = diskLike(10 * BLOCK);
  const warn = vi.fn();
  const salvage = salvageFor({ label: 'test', log: { warn }, options: { onCorrupt: 'zero' } });
  const { disk, file, blocks, reads } = packedDisk(bytes, { salvage });
  reads.mockRejectedValueOnce(new Error('the server is away'));
  await expect(readRange(disk)).rejects.toThrow('the server is away');
  file.bytes[blocks[4].at - 1] ^= 1;
  await expectDisk(disk, bytes.fill(0, 3 * BLOCK, 4 * BLOCK));
  expect(warn.mock.calls.map(([fields]) => fields)).toMatchObject([
    { event: 'substitution', offset: 3 * BLOCK, length: BLOCK },
  ]);
});

test('a read that waits for failing read-ahead tries by itself, and close waits for the rest', async () => {
  const bytes = diskLike(60 * BLOCK);
  const { disk, file, blocks, reads } = packedDisk(bytes);
  const stalled = [];
  reads.mockImplementation(async (into, at) => {
    if (at + into.length > blocks[8].at) await new Promise((_, reject) => stalled.push(reject));
    file.bytes.copy(into, 0, at);
  });
  for (const index of [0, 1, 2]) await readRange(disk, index * BLOCK, BLOCK);
  await until(() => stalled.length > 0);
  const waiting = readRange(disk, 3 * BLOCK, 4 * BLOCK);
  await until(() => stalled.length > 1);
  stalled.shift()(new Error('a bad sector'));
  expectBytes(await waiting, bytes.subarray(3 * BLOCK, 7 * BLOCK));

  const closed = vi.fn();
  const closing = disk.close().then(closed);
  await new Promise(setImmediate);
  expect(closed).not.toHaveBeenCalled();
  for (const reject of stalled) reject(new Error('closing'));
  await closing;
});

test('nothing is decoded ahead of a reader whose own reads fill the cores, until it slows down', () => {
  const streams = new Streams();
  let offset = 0;
  const read = (running) => streams.follow((offset += 2 ** 20), 2 ** 20, BLOCK, running);
  expect(Array.from({ length: 40 }, (_, turn) => read(turn % 8 !== 2 ? 2 ** 20 : 2 ** 30))).toEqual(
    Array(40).fill(undefined),
  );
  expect(Array.from({ length: 40 }, () => read(2 ** 20)).at(-1)).toMatchObject({ length: 2 ** 20 });
});

test('ranges merge, and only their new parts are reported', () => {
  const next = random(1);
  const [ranges, marks] = [[], Buffer.alloc(3000)];
  for (let turn = 0; turn < 300; turn++) {
    const [offset, length] = [next(2900), 1 + next(30)];
    for (const fresh of addRange(ranges, offset, length)) {
      expect(marks.subarray(fresh.offset, fresh.offset + fresh.length).includes(1)).toBe(false);
      marks.fill(1, fresh.offset, fresh.offset + fresh.length);
    }
    expect(marks.subarray(offset, offset + length).includes(0)).toBe(false);
  }
  // eslint-disable-next-line no-control-regex
  const runs = [...marks.toString('latin1').matchAll(/\x01+/g)];
  expect(ranges).toEqual(runs.map((run) => ({ offset: run.index, length: run[0].length })));
});
