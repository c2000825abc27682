// How a stream is compressed, and what its decoder promises.
import { totalmem } from 'node:os';
import { damaged, type VdmountError } from '../../base/error.js';
import { GiB, KiB } from '../../base/units.js';

/** liblzma's filters. All but LZMA have the number that they have in an xz file. */
export const FILTER = {
  lzma: 0x00,
  delta: 0x03,
  x86: 0x04,
  powerpc: 0x05,
  ia64: 0x06,
  arm: 0x07,
  armThumb: 0x08,
  sparc: 0x09,
  arm64: 0x0a,
  lzma2: 0x21,
} as const;

/** A stream without a header, as in 7z and zip. */
export interface FilterChain {
  /** Up to four, in the order in which they were applied, so LZMA or LZMA2 comes last. */
  filters: { id: number; properties: Buffer }[];
  /** The length once decoded. */
  size: number;
}

/** `deflate` has no wrapper. `lzma` has the 13-byte header of an .lzma file. */
export type ShimMethod = 'deflate' | 'gzip' | 'bzip2' | 'zstd' | 'xz' | 'lzma' | 'lzip' | FilterChain;
export type Method = ShimMethod | 'lz4' | 'brotli';

/** Stored bytes in order. A chunk need only stay as it is until the next is asked for. */
export type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>;

/** A warning that the decoded data may not be all there was, unless it is marked. The unpack cache stores these. */
export type Note = string | { harmless: string };

export interface StreamOptions {
  /** Ignores whatever follows the first stream. Otherwise gzip, bzip2, lzip, zstd and xz go on with the next. */
  single?: boolean;
  /** Only zeros may follow the first stream. */
  alone?: boolean;
  /** Told of something odd that is not damage, such as bytes after the end. */
  note?(doubt: Note): void;
}

/** One call at a time. */
export interface StreamDecoder {
  /** Returns how much it made, which is less than `into` holds only once the end has been reached and checked. */
  fill(into: Buffer): Promise<number>;
  close(): Promise<void>;
}

/** The memory that a stream may ask for. A window is only as resident as the data that has passed through it. */
export const MAX_DECODER_MEMORY = Math.min(2 * GiB, Math.floor(totalmem() / 4));

export const nameOf = (method: Method): string => (typeof method === 'string' ? method : 'LZMA');

export const cutShort = (): VdmountError => damaged('its data is cut short');
export const bytesAfterEnd = (): VdmountError =>
  damaged('more follows the end of its compressed data, so it is damaged, or was cut from something else');
export const invalidData = (): VdmountError => damaged('its data or checksum is wrong');

/** LZMA's first property is lc + 9 lp + 45 pb. liblzma takes only lc + lp up to 4, where 7-Zip allows 12. */
export function suitsLiblzma([first = 0]: Buffer): boolean {
  return (first % 9) + (Math.floor(first / 9) % 5) <= 4;
}

const LZMA_HEADER = { dictionaryAt: 1, sizeAt: 5, length: 13 };

/** What makes an .lzma file of a bare LZMA stream, which ends with a marker or else at its `size`. */
export function lzmaHeader(properties: Buffer, size: number, endsBy: 'marker' | 'size'): Buffer {
  const { dictionaryAt, sizeAt, length } = LZMA_HEADER;
  if (properties.length !== sizeAt) throw invalidData();
  const header = Buffer.alloc(length, 0xff);
  properties.copy(header);
  // The decoder allocates the whole dictionary, but uses no more of it than the stream is long.
  const dictionary = Math.max(4 * KiB, Math.min(properties.readUInt32LE(dictionaryAt), size, 2 * GiB));
  header.writeUInt32LE(dictionary, dictionaryAt);
  if (endsBy === 'size') header.writeBigUInt64LE(BigInt(size), sizeAt);
  return header;
}
