// Decoders for blocks of a known size. None ever makes more than that size, whatever the stream claims.
import { constants } from 'node:os';
import { METHOD, nativeCodec, type Method } from '../native/codec.js';
import type { Codec } from '../disk/packed/codec.js';
import { damaged, fromErrno } from '../base/error.js';

const wrongSize = (made: number, wanted: number): Error => damaged(`it holds ${made} bytes, not ${wanted}`);
const tooLong = (wanted: number): Error => damaged(`it holds more than ${wanted} bytes`);
const invalid = (): Error => damaged('its data or checksum is wrong');

function inShim(name: string, method: Method): Codec {
  return {
    name,
    method,
    decode(stored, into) {
      const made = nativeCodec.transcode(method, stored, into);
      if (made === into.length) return;
      if (made >= 0) throw wrongSize(made, into.length);
      if (made === -constants.errno.ENOMEM) throw fromErrno(made);
      throw made === -constants.errno.EOVERFLOW ? tooLong(into.length) : invalid();
    },
  };
}

/** Nothing where liblzfse is not installed. */
export function nativeLzfse(): Codec | undefined {
  return nativeCodec.loadLzfse() ? inShim('LZFSE', METHOD.decodeLzfse) : undefined;
}

/** Inflates until `into` is full, and says whether it got so far. The stream need not end there. */
async function inflateStart(stored: Buffer, into: Buffer): Promise<boolean> {
  const library = await import('node:zlib');
  const { Z_MIN_CHUNK, Z_SYNC_FLUSH } = library.constants;
  const chunkSize = Math.max(into.length, Z_MIN_CHUNK);
  // A copy, since zlib may still be reading when this returns.
  const stream = library.createInflateRaw({ chunkSize, finishFlush: Z_SYNC_FLUSH }).end(Buffer.from(stored));
  let made = 0;
  return new Promise((resolve) => {
    const settle = (): void => resolve(made === into.length);
    stream.on('error', settle).on('close', settle);
    stream.on('data', (bytes: Buffer) => {
      if (made < into.length) made += bytes.copy(into, made);
      if (made === into.length) stream.destroy();
    });
  });
}

const wholeDeflate = inShim('deflate', METHOD.decodeDeflate);

/** Deflate with no wrapper. Like QEMU, it accepts a stream as soon as that has filled the block. */
export const deflate: Codec = {
  ...wholeDeflate,
  async decode(stored, into) {
    try {
      await wholeDeflate.decode(stored, into);
    } catch (error) {
      if (!(await inflateStart(stored, into))) throw error;
    }
  },
};

export const zlib = inShim('zlib', METHOD.decodeZlib);
export const zstd = inShim('zstd', METHOD.decodeZstd);

export const ADLER_SIZE = 4;

export const adler32 = (bytes: Buffer): number => nativeCodec.adler32(bytes);

/** Whether the `length` bytes at `at` are followed by their Adler-32, little-endian. */
export function adlerFollows(bytes: Buffer, length: number, at = 0): boolean {
  const end = at + length;
  return end + ADLER_SIZE <= bytes.length && bytes.readUInt32LE(end) === adler32(bytes.subarray(at, end));
}

/** Plain bytes followed by their Adler-32. */
export const checksummed: Codec = { verbatim: true, ...inShim('checksummed', METHOD.decodeChecksummed) };
