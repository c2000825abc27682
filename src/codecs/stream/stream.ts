// Decoding a stream from its start, off the calling thread.
import { availableParallelism } from 'node:os';
import { Semaphore } from 'async-mutex';
import type { Codec } from '../../disk/packed/codec.js';
import { damaged } from '../../base/error.js';
import { filledAhead, Input } from './input.js';
import type { Chunks, Method, StreamDecoder, StreamOptions } from './method.js';
import { ShimDecoder } from './shim-decoder.js';

function decoderOver(decoded: Chunks): StreamDecoder {
  const input = new Input(decoded);
  async function fill(into: Buffer): Promise<number> {
    let made = 0;
    for (let bytes; made < into.length && (bytes = await input.peek()).length > 0;) {
      const length = bytes.copy(into, made);
      input.skip(length);
      made += length;
    }
    return made;
  }
  return { fill, close: () => input.close() };
}

export async function openDecoder(
  method: Method,
  stored: Chunks,
  options: StreamOptions,
): Promise<StreamDecoder> {
  if (method === 'lz4') return decoderOver((await import('./lz4.js')).decodeLz4(stored));
  if (method === 'brotli') return decoderOver((await import('./brotli.js')).decodeBrotli(stored));
  return new ShimDecoder(method, stored, options);
}

/**
 * The decoded bytes, in chunks that stay as they are until the next is asked for. Checksums come
 * last, so nothing is known to be right until the iteration has ended.
 */
export async function* decodeStream(
  method: Method,
  stored: Chunks,
  options: StreamOptions = {},
): AsyncIterable<Buffer> {
  const decoder = await openDecoder(method, stored, options);
  try {
    yield* filledAhead(async (into) => {
      const made = await decoder.fill(into);
      return made > 0 ? into.subarray(0, made) : undefined;
    });
  } finally {
    await decoder.close();
  }
}

/** Fills `into` with the next bytes of a block of `size`. After its last ones, the stream must end. */
export async function fillBlock(
  decoder: StreamDecoder,
  into: Buffer,
  done = 0,
  size = into.length,
): Promise<void> {
  const made = await decoder.fill(into);
  if (made < into.length) throw damaged(`it holds ${done + made} bytes, not ${size}`);
  if (done + made === size && (await decoder.fill(Buffer.alloc(1))) > 0)
    throw damaged(`it holds more than ${size} bytes`);
}

/** A read can cover a thousand small blocks, and each open decoder costs memory. */
const turns = new Semaphore(2 * availableParallelism());

/** Decodes a block whose stored bytes are in memory. */
export function decodeBlock(open: () => Promise<StreamDecoder>, into: Buffer): Promise<void> {
  return turns.runExclusive(async () => {
    const decoder = await open();
    await fillBlock(decoder, into).finally(() => decoder.close());
  });
}

/** Decodes one stream that must fill `into` exactly. What follows it is not looked at. */
export function decodeExactly(method: Method, stored: Buffer[], into: Buffer): Promise<void> {
  return decodeBlock(() => openDecoder(method, stored, { single: true }), into);
}

/** For blocks that are each a whole stream. */
export const bzip2: Codec = {
  name: 'bzip2',
  decode: (stored, into) => decodeExactly('bzip2', [stored], into),
};
export const xz: Codec = { name: 'xz', decode: (stored, into) => decodeExactly('xz', [stored], into) };
