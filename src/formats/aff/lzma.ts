// LZMA as its SDK frames it: a 13-byte header and no checksum.
import type { Codec } from '../../disk/packed/codec.js';
import { decodeExactly } from '../../codecs/stream/stream.js';
import { damaged } from '../../base/error.js';
import { LZMA_HEADER } from './layout.js';

export const lzma: Codec = {
  name: 'LZMA',
  async decode(stored, into) {
    const { model, dictionary, size } = LZMA_HEADER.read(stored);
    if (size !== BigInt(into.length)) throw damaged(`it holds ${size} bytes, not ${into.length}`);
    // The decoder allocates the window that the header asks for; more than the page is never used.
    const bounded = Math.min(dictionary, into.length);
    const header = LZMA_HEADER.write(Buffer.alloc(LZMA_HEADER.size), { model, dictionary: bounded, size });
    await decodeExactly('lzma', [header, stored.subarray(LZMA_HEADER.size)], into);
  },
};
