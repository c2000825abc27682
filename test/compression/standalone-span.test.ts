// If this way of decoding failed, zlib would take over unnoticed.
import { deflateRawSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { ShimDecoder } from '../../src/codecs/stream/shim-decoder.js';
import { inflateSpan } from '../../src/codecs/stream/standalone-span.js';
import { diskLike, expectBytes } from '../support/data.js';
import { quickDisk } from './packers.js';

test('libdeflate decodes spans that start and end at any bit', async () => {
  const bytes = Buffer.concat([quickDisk(400_000), diskLike(100_000)]);
  const stored = deflateRawSync(bytes, { memLevel: 1 });
  const decoder = new ShimDecoder('deflate', [stored]);
  const bits = new Set();
  for (let start = 0, from; ; from = decoder.checkpoint) {
    const size = await decoder.fill(Buffer.alloc(300_000), 5000);
    const to = decoder.checkpoint;
    if (!to) break;
    if (from) {
      const into = Buffer.alloc(size, 0xa5);
      expect(await inflateSpan(stored.subarray(from.at, to.at + 1), { ...from, endBit: to.bit }, into)).toBe(
        true,
      );
      expectBytes(into, bytes.subarray(start, start + size));
      bits.add(from.bit);
    }
    start += size;
  }
  await decoder.close();
  expect(bits.size).toBe(8);
});
