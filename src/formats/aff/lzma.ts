// LZMA as its SDK frames it: a 13-byte header and no checksum.
import { createRequire } from 'node:module';
import type { Codec } from '../../disk/codecs.js';
import { damaged } from '../../disk/error.js';
import { LZMA_HEADER } from './layout.js';

interface Library {
  decompressFile(input: { readByte(): number }, output: { writeByte(byte: number): void }): void;
}

let library: Library | undefined;

export const lzma: Codec = {
  name: 'LZMA',
  decode(stored, into) {
    const { model, dictionary, size } = LZMA_HEADER.read(stored);
    if (size !== BigInt(into.length)) throw damaged(`it holds ${size} bytes, not ${into.length}`);
    // The decoder allocates the dictionary that the header asks for; more than the page is never used.
    const bounded = { model, dictionary: Math.min(dictionary, into.length), size };
    const header = LZMA_HEADER.write(Buffer.alloc(LZMA_HEADER.size), bounded);
    let read = 0;
    let written = 0;
    const readByte = (): number => {
      if (read === stored.length) throw damaged('it ends too soon');
      return (read < header.length ? header : stored)[read++]!;
    };
    library ??= createRequire(import.meta.url)('lzma-purejs') as Library;
    library.decompressFile({ readByte }, { writeByte: (byte) => void (into[written++] = byte) });
    // With no checksum, that both sides end together is the only sign of a sound page.
    if (written !== into.length || read < stored.length - 1) throw damaged('its length is wrong');
  },
};
