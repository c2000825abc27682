import { inflateRawSync, inflateSync } from 'node:zlib';
import { damaged } from './error.js';

export interface Codec {
  readonly name: string;
  /** Fills `into` exactly, or throws. `stored` may go on past the end of the compressed stream. */
  decode(stored: Buffer, into: Buffer): void | Promise<void>;
}

function fill(into: Buffer, bytes: Uint8Array): void {
  if (bytes.length !== into.length) throw damaged(`it holds ${bytes.length} bytes, not ${into.length}`);
  into.set(bytes);
}

/** Deflate with no wrapper. */
export const deflate: Codec = {
  name: 'deflate',
  decode: (stored, into) => fill(into, inflateRawSync(stored, { maxOutputLength: into.length })),
};

export const zlib: Codec = {
  name: 'zlib',
  decode: (stored, into) => fill(into, inflateSync(stored, { maxOutputLength: into.length })),
};

export const zstd: Codec = {
  name: 'zstd',
  decode: async (stored, into) => fill(into, (await import('fzstd')).decompress(stored)),
};
