import { shim } from './shim.js';

/** In the order of METHODS in native-shim/codec.c. */
export const METHOD = {
  decodeDeflate: 0,
  decodeZlib: 1,
  decodeZstd: 2,
  decodeChecksummed: 3,
  encodeDeflate: 4,
  encodeZstd: 5,
  decodeLzfse: 6,
  encodeZlib: 7,
  encodeQuickZlib: 8,
} as const;

export type Method = (typeof METHOD)[keyof typeof METHOD];

/** The calls of native-shim/codec.c. A result is the length made, or -errno: EOVERFLOW if it did not fit. */
interface NativeCodec {
  transcode(method: Method, input: Buffer, output: Buffer): number;
  /** Runs on one thread of the shim's pool. `steps` is method, input, output, method, … and must not change. */
  transcodeBatch(steps: (Method | Buffer)[]): Promise<number[]>;
  /** Loads liblzfse, which is optional. Returns 1 if `decodeLzfse` can be used. */
  loadLzfse(): number;
  adler32(bytes: Buffer): number;
  crc32(bytes: Buffer, before: number): number;
}

export const nativeCodec = shim as NativeCodec;
