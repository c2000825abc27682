// LZMA as its SDK frames it: a 13-byte header and no checksum.
import { createRequire } from 'node:module';
import { damaged } from '../../disk/error.js';
import { LZMA_HEADER } from './layout.js';

/** Bytes come and go in pieces, so that a page need not be copied whole to another thread. */
export interface Pieces {
  /** The next stored bytes. Empty at their end. */
  more(): Buffer;
  /** Where decoded bytes gather. */
  room: Buffer;
  /** Takes the first `length` bytes of `room`. */
  deliver(length: number): void;
}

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

/** Delivers exactly `wanted` bytes, or throws. */
export function decodeLzma({ more, room, deliver }: Pieces, wanted: number): void {
  let input = more();
  const { model, dictionary, size } = LZMA_HEADER.read(input);
  if (size !== BigInt(wanted)) throw damaged(`it holds ${size} bytes, not ${wanted}`);
  // The decoder allocates the window that the header asks for; more than the page is never used.
  const bounded = { model, dictionary: Math.min(dictionary, wanted) };
  let read = LZMA_HEADER.size;
  let [written, gathered] = [0, 0];
  const readByte = (): number => {
    if (read === input.length) [input, read] = [more(), 0];
    if (input.length === 0) throw damaged('it ends too soon');
    return input[read++]!;
  };
  const writeByte = (byte: number): void => {
    if (++written > wanted) return;
    room[gathered++] = byte;
    if (gathered < room.length && written < wanted) return;
    deliver(gathered);
    gathered = 0;
  };

  const decoder = idle ?? newDecoder();
  idle = undefined;
  const decoded =
    decoder.setDecoderProperties(LZMA_HEADER.write(Buffer.alloc(LZMA_HEADER.size), bounded)) &&
    decoder.code({ readByte }, { writeByte }, wanted);
  if (!decoded) throw damaged('it does not decode');
  // With no checksum, that both sides end together is the only sign of a sound page.
  if (written !== wanted || input.length - read + more().length > 1) throw damaged('its length is wrong');
  idle = decoder;
}
