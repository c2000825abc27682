// Decoders for blocks of a known size. None ever makes more than that size, whatever the stream claims.
import { constants } from 'node:os';
import { METHOD, nativeCodec, type Method } from '../native/codec.js';
import { MOST_INLINE, type Codec } from '../disk/packed/codec.js';
import { damaged, fromErrno, hasCode } from '../base/error.js';

const wrongSize = (made: number, wanted: number): Error => damaged(`it holds ${made} bytes, not ${wanted}`);
const tooLong = (wanted: number): Error => damaged(`it holds more than ${wanted} bytes`);
const invalid = (): Error => damaged('its data or checksum is wrong');

function inShim(name: string, method: Method): Codec {
  return {
    name,
    method,
    decode(stored, into) {
      const made = nativeCodec!.transcode(method, stored, into);
      if (made === into.length) return;
      if (made >= 0) throw wrongSize(made, into.length);
      if (made === -constants.errno.ENOMEM) throw fromErrno(made);
      throw made === -constants.errno.EOVERFLOW ? tooLong(into.length) : invalid();
    },
  };
}

/** A codec that uses the shim if there is one. */
function codec(name: string, method: Method, portable: Codec['decode']): Codec {
  return nativeCodec ? inShim(name, method) : { name, decode: portable };
}

/** Nothing without the shim, or where liblzfse is not installed. */
export function nativeLzfse(): Codec | undefined {
  return nativeCodec?.loadLzfse() ? inShim('LZFSE', METHOD.decodeLzfse) : undefined;
}

let nodeZlib: Promise<typeof import('node:zlib')> | undefined;
const loadZlib = (): NonNullable<typeof nodeZlib> => (nodeZlib ??= import('node:zlib'));

async function inflateWithNode(call: 'inflate' | 'inflateRaw', stored: Buffer, into: Buffer): Promise<void> {
  const library = await loadZlib();
  // With a byte to spare, zlib sees the stream's end without asking for a second buffer.
  const chunkSize = Math.max(into.length + 1, library.constants.Z_MIN_CHUNK);
  const options = { maxOutputLength: into.length, chunkSize };
  const bytes = await new Promise<Buffer>((resolve, reject) => {
    if (into.length <= MOST_INLINE) resolve(library[`${call}Sync`](stored, options));
    else library[call](stored, options, (error, result) => (error ? reject(error) : resolve(result)));
  }).catch((error: unknown) => {
    throw hasCode(error, 'ERR_BUFFER_TOO_LARGE') ? tooLong(into.length) : invalid();
  });
  if (bytes.length !== into.length) throw wrongSize(bytes.length, into.length);
  into.set(bytes);
}

/** Inflates until `into` is full, and says whether it got so far. The stream need not end there. */
async function inflateStart(stored: Buffer, into: Buffer): Promise<boolean> {
  const library = await loadZlib();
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

const wholeDeflate = codec('deflate', METHOD.decodeDeflate, (stored, into) =>
  inflateWithNode('inflateRaw', stored, into),
);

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

export const zlib = codec('zlib', METHOD.decodeZlib, (stored, into) =>
  inflateWithNode('inflate', stored, into),
);

export const zstd = codec('zstd', METHOD.decodeZstd, async (stored, into) =>
  (await import('./zstd.js')).decodeZstd(stored, into),
);

export const ADLER_SIZE = 4;
const ADLER_MODULUS = 65521;
/** The most bytes that keep both sums within 31 bits. */
const ADLER_STRIDE = 3800;

export function adler32(bytes: Buffer): number {
  if (nativeCodec) return nativeCodec.adler32(bytes);
  let [low, high] = [1, 0];
  for (let at = 0; at < bytes.length; low %= ADLER_MODULUS, high %= ADLER_MODULUS) {
    for (const end = Math.min(bytes.length, at + ADLER_STRIDE); at < end; at++) high += low += bytes[at]!;
  }
  return high * 0x10000 + low;
}

/** Whether the `length` bytes at `at` are followed by their Adler-32, little-endian. */
export function adlerFollows(bytes: Buffer, length: number, at = 0): boolean {
  const end = at + length;
  return end + ADLER_SIZE <= bytes.length && bytes.readUInt32LE(end) === adler32(bytes.subarray(at, end));
}

/** Plain bytes followed by their Adler-32. */
export const checksummed: Codec = {
  verbatim: true,
  ...codec('checksummed', METHOD.decodeChecksummed, (stored, into) => {
    if (!adlerFollows(stored, into.length)) throw invalid();
    stored.copy(into);
  }),
};
