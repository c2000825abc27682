import { shim } from './shim.js';

/** As in native-shim/decoder.c. */
export const DECODER = {
  deflate: 0,
  gzip: 1,
  bzip2: 2,
  zstd: 3,
  xz: 4,
  lzma: 5,
  lzip: 6,
  filters: 7,
} as const;
export const STEP = { goingOn: 0, ended: 1, atBoundary: 2 } as const;

export type DecoderHandle = object;

/**
 * The calls of native-shim/decoder.c. A negative result is -errno: EILSEQ for damage, EFBIG for a window
 * past the limit, ENOTSUP for a feature that the library lacks.
 */
interface NativeDecoder {
  /** `filters` is id, properties, id, … Only the kind `filters` looks at it and at `size`. */
  openDecoder(
    kind: number,
    memoryLimit: number,
    filters: (number | Buffer)[],
    size: number,
  ): DecoderHandle | number;
  /** Runs on the shim's pool, one step at a time. Only deflate and gzip can stop at a boundary between blocks. */
  stepDecoder(
    decoder: DecoderHandle,
    input: Buffer,
    output: Buffer,
    stopAtBoundary: 0 | 1,
  ): Promise<[status: number, inputLeft: number, outputLeft: number, unusedBits: number]>;
  closeDecoder(decoder: DecoderHandle): void;
  /** The last 32 KiB that a deflate or gzip decoder has made. */
  deflateWindow(decoder: DecoderHandle): Buffer;
  /** Has a new deflate decoder go on from `window`, with `count` bits that come before its input. */
  resumeDeflate(decoder: DecoderHandle, window: Buffer, count: number, bits: number): number;
}

export const nativeDecoder = shim as NativeDecoder;
