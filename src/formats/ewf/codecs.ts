// The ways to store a chunk or a text that only EWF has.
import { inflateSync } from 'node:zlib';
import { ADLER_SIZE, adlerFollows, checksummed, zlib } from '../../codecs/block.js';
import type { Codec } from '../../disk/packed/codec.js';
import { damaged } from '../../base/error.js';
import { hasMagic } from '../../disk/sample.js';
import { ENTRY_2 } from './layout.js';

const BZIP2_HEADER = 4;
const BZIP2_BLOCK_UNIT = 100_000;

/** EnCase leaves out the stream's header and trailer, so ours is put in front and the end is not required. */
async function bunzip(stored: Buffer, limit: number): Promise<Buffer> {
  const { decodeBzip2Blocks } = await import('../../codecs/stream/bzip2-blocks.js');
  // The level sizes the decoder's buffer. bzip2's first stage can grow data by a quarter.
  const level = Math.min(9, Math.ceil((limit * 1.25 + 1) / BZIP2_BLOCK_UNIT));
  return decodeBzip2Blocks(stored.subarray(hasMagic(stored, 'BZh') ? BZIP2_HEADER : 0), level, limit);
}

export const bzip2: Codec = {
  name: 'bzip2',
  async decode(stored, into) {
    const made = (await bunzip(stored, into.length)).copy(into);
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

const EXPANDERS = new Map<Codec, (stored: Buffer, limit: number) => Promise<Buffer> | Buffer | undefined>([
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
export async function expand(codec: Codec, stored: Buffer, limit: number): Promise<Buffer | undefined> {
  try {
    return await EXPANDERS.get(codec)?.(stored, limit);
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
        if ((await expand(codec, stored, chunkSize))?.copy(into) !== into.length) throw error;
      }
    },
  };
}
