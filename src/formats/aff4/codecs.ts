// The ways in which an image stream's chunks are compressed.
import { withBuffer } from '../../disk/buffers.js';
import { deflate, zlib } from '../../codecs/block.js';
import { isDamage, type Codec } from '../../disk/packed/codec.js';
import { damaged, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { SCHEMA } from './layout.js';

export interface Compression {
  name: string;
  /** None if the chunks are stored as they are. */
  load?(): Promise<Codec>;
  /** Otherwise a chunk that takes its full size is stored as it is. */
  always?: boolean;
}

const SIZE_PREFIX = 4;
const LONGEST_VARINT = 5;

function fill(into: Buffer, bytes: Buffer): void {
  if (bytes.length !== into.length) throw damaged(`it holds ${bytes.length} bytes, not ${into.length}`);
  into.set(bytes);
}

/** These packages hold compiled code, which not every machine has. */
function lacking(name: string): () => never {
  return () => {
    throw unsupported(`its chunks need the npm package ${name}, which does not load on this machine`);
  };
}

function claimedBySnappy(stored: Buffer): number {
  let size = 0;
  for (const [index, byte] of stored.subarray(0, LONGEST_VARINT).entries()) {
    size += (byte & 0x7f) * 2 ** (7 * index);
    if (byte < 0x80) break;
  }
  return size;
}

async function loadSnappy(): Promise<Codec> {
  const { uncompressSync } = await import('snappy').catch(lacking('snappy'));
  return {
    name: 'snappy',
    decode(stored, into) {
      // The library allocates whatever the stream claims.
      const claimed = claimedBySnappy(stored);
      if (claimed !== into.length) throw damaged(`it holds ${claimed} bytes, not ${into.length}`);
      fill(into, uncompressSync(stored, { asBuffer: true, copyOutputData: true }) as Buffer);
    },
  };
}

/** The library wants a block's size before it. pyaff4 stores that too, and other writers do not. */
async function loadLz4(): Promise<Codec> {
  const { uncompressSync } = await import('lz4-napi').catch(lacking('lz4-napi'));
  return {
    name: 'LZ4',
    decode(stored, into) {
      if (stored.length > SIZE_PREFIX && stored.readUInt32LE() === into.length)
        return fill(into, uncompressSync(stored));
      return withBuffer(SIZE_PREFIX + stored.length, async (prefixed) => {
        prefixed.set(stored, prefixed.writeUInt32LE(into.length));
        fill(into, uncompressSync(prefixed));
      });
    },
  };
}

/** Bare deflate data would start so only with a stored block whose unused bits are set. */
const hasZlibHeader = (stored: Buffer): boolean =>
  stored.length > 2 && (stored[0]! & 0x0f) === 8 && stored.readUInt16BE() % 31 === 0;

/** Some writers name deflate, and wrap it as zlib does. */
const eitherDeflate: Codec = {
  name: 'deflate',
  method: deflate.method,
  decode: (stored, into) => (hasZlibHeader(stored) ? zlib : deflate).decode(stored, into),
};

/** By URL, without its scheme and last slash. */
const METHODS = new Map<string, Compression>([
  ['code.google.com/p/snappy', { name: 'snappy', load: loadSnappy }],
  ['github.com/google/snappy', { name: 'snappy', load: loadSnappy, always: true }],
  ['code.google.com/p/lz4', { name: 'LZ4', load: loadLz4 }],
  ['github.com/lz4/lz4', { name: 'LZ4', load: loadLz4 }],
  ['tools.ietf.org/html/rfc1951', { name: 'deflate', load: async () => eitherDeflate }],
  ['www.ietf.org/rfc/rfc1950.txt', { name: 'zlib', load: async () => zlib }],
]);

export function compressionNamed(url = `${SCHEMA}NullCompressor`): Compression {
  if ([`${SCHEMA}NullCompressor`, `${SCHEMA}compression/stored`].includes(url)) return { name: 'none' };
  const method = METHODS.get(url.replace(/^https?:\/\/|\/$/g, ''));
  if (!method) throw unsupported(`its chunks are compressed by an unknown method, ${printable(url)}`);
  return method;
}

/** For a last chunk whose stored length is just what is left of the stream: it may or may not be compressed. */
export function maybeVerbatim(codec: Codec): Codec {
  return {
    name: codec.name,
    async decode(stored, into) {
      try {
        await codec.decode(stored, into);
      } catch (error) {
        if (!isDamage(error)) throw error;
        fill(into, stored);
      }
    },
  };
}
