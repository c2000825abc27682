// The ways to store a chunk or a text that only EWF has.
import { createRequire } from 'node:module';
import { inflateSync } from 'node:zlib';
import { ADLER_SIZE, adlerFollows, checksummed, zlib } from '../../codecs/block.js';
import type { Codec } from '../../disk/packed/codec.js';
import { damaged } from '../../base/error.js';
import { hasMagic } from '../../disk/sample.js';
import { ENTRY_2 } from './layout.js';

interface SeekBzip {
  decode(
    input: { readByte(): number; read(into: Buffer): number; eof(): boolean },
    output: { writeByte(byte: number): void },
  ): void;
}

const BZIP2_HEADER = 4;
const BZIP2_BLOCK_UNIT = 100_000;

/** EnCase leaves out the stream's header and trailer, so ours is put in front and the end is not required. */
function bunzip(stored: Buffer, limit: number): Buffer {
  const library = createRequire(import.meta.url)('seek-bzip') as SeekBzip;
  // The level sizes the decoder's buffer. bzip2's first stage can grow data by a quarter.
  const level = Math.min(9, Math.ceil((limit * 1.25 + 1) / BZIP2_BLOCK_UNIT));
  const bytes = Buffer.allocUnsafe(limit);
  let [at, made] = [hasMagic(stored, 'BZh') ? BZIP2_HEADER : 0, 0];
  // Asked between blocks. A next block or the trailer would start in what is left of this byte.
  const eof = (): boolean => made === limit || (made > 0 && stored.subarray(at).every((byte) => byte === 0));
  const readByte = (): number => {
    if (at >= stored.length) throw damaged('its data is cut short');
    return stored[at++]!;
  };
  const writeByte = (byte: number): void => {
    if (made === limit) throw damaged(`it holds more than ${limit} bytes`);
    bytes[made++] = byte;
  };
  library.decode({ readByte, eof, read: (into) => into.write(`BZh${level}`) }, { writeByte });
  return bytes.subarray(0, made);
}

export const bzip2: Codec = {
  name: 'bzip2',
  decode(stored, into) {
    const made = bunzip(stored, into.length).copy(into);
    if (made !== into.length) throw damaged(`it holds ${made} bytes, not ${into.length}`);
  },
};

/** Eight bytes, over and over. */
export const pattern: Codec = {
  name: 'pattern',
  decode: (stored, into) => void into.fill(stored.subarray(0, ENTRY_2.patternSize)),
};

export const plain: Codec = {
  name: 'plain',
  verbatim: true,
  decode(stored, into) {
    if (stored.copy(into) !== into.length) throw damaged('its data is cut short');
  },
};

const EXPANDERS = new Map<Codec, (stored: Buffer, limit: number) => Buffer | undefined>([
  [zlib, (stored, limit) => inflateSync(stored, { maxOutputLength: limit })],
  [bzip2, bunzip],
  [
    checksummed,
    (stored, limit) => {
      const length = Math.min(limit, stored.length - ADLER_SIZE);
      return length > 0 && adlerFollows(stored, length) ? stored.subarray(0, length) : undefined;
    },
  ],
]);

/** Decodes something of unknown length. Nothing if it is damaged, or longer than `limit`. */
export function expand(codec: Codec, stored: Buffer, limit: number): Buffer | undefined {
  try {
    return EXPANDERS.get(codec)?.(stored, limit);
  } catch {
    return undefined;
  }
}

/** For the disk's last chunk, which may be stored with more than the disk has left. */
export function allowingExcess(codec: Codec, chunkSize: number): Codec {
  return {
    name: codec.name,
    verbatim: codec.verbatim,
    async decode(stored, into) {
      try {
        await codec.decode(stored, into);
      } catch (error) {
        if (expand(codec, stored, chunkSize)?.copy(into) !== into.length) throw error;
      }
    },
  };
}
