// The stream decoders, on what the compressors' own programs wrote.
import { deflateRawSync } from 'node:zlib';
import { expect, test, vi } from 'vitest';
import { FILTER } from '../../src/codecs/stream/method.js';
import * as stream from '../../src/codecs/stream/stream.js';
import { expectBytes, noise } from '../support/data.js';
import { pack } from './packers.js';

const text = Buffer.from(noise(100_000).toString('hex'));
const small = text.subarray(0, 30_000);
const PACKERS = { gzip: 'gzip -1', bzip2: 'bzip2 -1', zstd: 'zstd -1', xz: 'xz -0' };

/** Reuses its memory, as a disk's chunks do. */
function* inPieces(bytes, length) {
  const piece = Buffer.alloc(length);
  for (let at = 0; at < bytes.length; at += length) yield piece.subarray(0, bytes.copy(piece, 0, at));
}

async function decode(method, chunks, options) {
  const made = [];
  for await (const chunk of stream.decodeStream(method, chunks, options)) made.push(Buffer.from(chunk));
  return Buffer.concat(made);
}

test('a window that is too large is no damage, so it is never read as zeros', async () => {
  // A frame that asks for 3.75 GiB, and has one empty block.
  const frame = Buffer.from('28b52ffd00af010000', 'hex');
  await expect(decode('zstd', inPieces(frame, 6))).rejects.toMatchObject({ code: 'ENOTSUP' });
});

test.each(Object.entries(PACKERS))('%s: several streams, damage and cuts', async (method, packer) => {
  const [first, second] = [pack(packer, text), pack(packer, small)];
  expectBytes(
    await decode(method, inPieces(Buffer.concat([first, second]), first.length + 1)),
    Buffer.concat([text, small]),
  );
  const changed = Buffer.from(second);
  changed[9000] ^= 1;
  for (const bad of [[changed], [second.subarray(0, -1)], [second, second.subarray(0, 2)]])
    await expect(decode(method, bad)).rejects.toMatchObject({ code: 'EIO' });
});

test.each(['gzip', 'bzip2'])('%s tells of bytes after its end, unless they are zeros', async (method) => {
  const [stored, note] = [pack(PACKERS[method], small), vi.fn()];
  expectBytes(await decode(method, [stored, Buffer.from('a signature')], { note }), small);
  expect(note).toHaveBeenCalledOnce();
  expectBytes(await decode(method, [stored, Buffer.alloc(512)], { note }), small);
  expect(note).toHaveBeenCalledOnce();
  for (const lost of [1, 100]) {
    const damaged = Buffer.from(stored).fill(0, 0, lost);
    await expect(decode(method, [stored, damaged, stored])).rejects.toMatchObject({ code: 'EIO' });
  }
});

test('a failure to read is not taken for the end', async () => {
  function* failing() {
    yield pack('gzip', small);
    throw new Error('the server has gone');
  }
  await expect(decode('gzip', failing())).rejects.toThrow('the server has gone');
});

test('deflate ends where its stream does', async () => {
  const stored = deflateRawSync(text, { level: 1 });
  expectBytes(await decode('deflate', inPieces(Buffer.concat([stored, text]), 70_001)), text);
  await expect(decode('deflate', [stored.subarray(0, 5000)])).rejects.toMatchObject({ code: 'EIO' });
});

test.each(['bzip2', 'xz'])('a block of %s has exactly its size', async (name) => {
  const [stored, into] = [Buffer.concat([pack(PACKERS[name], small), Buffer.alloc(3)]), Buffer.alloc(30_001)];
  await stream[name].decode(stored, into.subarray(1));
  expectBytes(into.subarray(1), small);
  await expect(stream[name].decode(stored, into)).rejects.toThrow('holds 30000 bytes, not 30001');
  await expect(stream[name].decode(stored, into.subarray(2))).rejects.toThrow('more than 29999 bytes');
});

const LZMA = { id: FILTER.lzma, properties: Buffer.from([0x5d, 0xff, 0xff, 0xff, 0xff]) };
const LZMA2 = { id: FILTER.lzma2, properties: Buffer.from([18]) };
test.each([
  ['--x86 --lzma1=preset=0', [{ id: FILTER.x86, properties: Buffer.alloc(0) }, LZMA]],
  ['--delta=dist=4 --lzma2=preset=0', [{ id: FILTER.delta, properties: Buffer.from([3]) }, LZMA2]],
])('the filter chain %s', async (flags, filters) => {
  const bytes = noise(50_000);
  const decoding = decode({ filters, size: bytes.length }, [pack(`xz --format=raw ${flags}`, bytes)]);
  expectBytes(await decoding, bytes);
});
