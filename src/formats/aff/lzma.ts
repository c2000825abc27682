// LZMA as its SDK frames it: a 13-byte header and no checksum.
import { createRequire } from 'node:module';
import type { Codec } from '../../disk/codecs.js';
import { damaged } from '../../disk/error.js';
import { LZMA_HEADER } from './layout.js';

interface Decoder {
  setDecoderProperties(properties: Buffer): boolean;
  code(input: { readByte(): number }, output: { writeByte(byte: number): void }, size: number): boolean;
}

/** A decoder owns a window as large as a page, so it is used again. Not after a failure: it may hold output back. */
let idle: Decoder | undefined;

function newDecoder(): Decoder {
  const library = createRequire(import.meta.url)('lzma-purejs') as { LZMA: { Decoder: new () => Decoder } };
  return new library.LZMA.Decoder();
}

export const lzma: Codec = {
  name: 'LZMA',
  decode(stored, into) {
    const { model, dictionary, size } = LZMA_HEADER.read(stored);
    if (size !== BigInt(into.length)) throw damaged(`it holds ${size} bytes, not ${into.length}`);
    // The decoder allocates the window that the header asks for; more than the page is never used.
    const bounded = { model, dictionary: Math.min(dictionary, into.length) };
    let read = LZMA_HEADER.size;
    let written = 0;
    const readByte = (): number => {
      if (read === stored.length) throw damaged('it ends too soon');
      return stored[read++]!;
    };
    const writeByte = (byte: number): void => void (into[written++] = byte);

    const decoder = idle ?? newDecoder();
    idle = undefined;
    const decoded =
      decoder.setDecoderProperties(LZMA_HEADER.write(Buffer.alloc(LZMA_HEADER.size), bounded)) &&
      decoder.code({ readByte }, { writeByte }, into.length);
    if (!decoded) throw damaged('it does not decode');
    // With no checksum, that both sides end together is the only sign of a sound page.
    if (written !== into.length || read < stored.length - 1) throw damaged('its length is wrong');
    idle = decoder;
  },
};
