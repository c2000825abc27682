// The data of one entry of a zip archive.
import { HIGHEST_DEFLATE_RATIO } from '../../codecs/stream/members.js';
import { concat, fromBytes, slice } from '../../disk/compose.js';
import { lzmaHeader, suitsLiblzma, type Method } from '../../codecs/stream/method.js';
import { decodeWhole, openPacked, type PackedStream } from '../../codecs/stream/packed-stream.js';
import type { Unpacking } from '../../codecs/stream/unpacking.js';
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import { hasMagic } from '../../disk/sample.js';
import type { ZipDirectory, ZipEntry } from './directory.js';
import { FLAG, LOCAL_HEADER, METHOD, SIGNATURE, WRAP } from './layout.js';

const DECODERS = new Map<number, Method>([
  [METHOD.deflate, 'deflate'],
  [METHOD.bzip2, 'bzip2'],
  [METHOD.zstd, 'zstd'],
  [METHOD.xz, 'xz'],
]);
const OTHER_METHODS: Record<number, string> = { 1: 'Shrink', 6: 'Implode', 9: 'Deflate64', 98: 'PPMd' };
/** LZMA data starts with a version and the length of its properties, and then those. */
const LZMA = { propertiesAt: 4, dataAt: 9 };

/** Where the entry's stored bytes start in the directory's `file`. That takes a read of its local header. */
export async function dataOffset({ file }: ZipDirectory, entry: ZipEntry): Promise<number> {
  const name = printable(entry.name);
  const header = await readBytes(file, entry.headerAt, LOCAL_HEADER.size, `the header of ${name}`);
  if (!hasMagic(header, SIGNATURE.local))
    throw damaged(`the header of ${name} is not where the zip directory says`, { offset: entry.headerAt });
  const { nameLength, extraLength } = LOCAL_HEADER.read(header);
  const at = entry.headerAt + LOCAL_HEADER.size + nameLength + extraLength;
  if (at + entry.storedSize > file.size) throw damaged(`the archive is truncated: it ends within ${name}`);
  return at;
}

/** Archive Utility, which streams its entries, records the size of a large one modulo 4 GiB. */
function sizeMayHaveWrapped({ method, flags, zip64, size, storedSize }: ZipEntry): boolean {
  const streamed = method === METHOD.deflate && !zip64 && (flags & FLAG.dataDescriptor) !== 0;
  return streamed && storedSize * HIGHEST_DEFLATE_RATIO >= size + WRAP;
}

/** The entry's stored bytes, and how to decode them. */
export async function streamOf(
  zip: ZipDirectory,
  entry: ZipEntry,
  unpacking?: Unpacking,
): Promise<PackedStream> {
  const { size, storedSize, crc32, flags } = entry;
  if (flags & FLAG.encrypted)
    throw unsupported(`${printable(entry.name)} is encrypted: unpack it first, with 7-Zip and the password`);
  const stored = slice(zip.file, await dataOffset(zip, entry), storedSize);
  const stream = { name: `entry at ${entry.headerAt}`, stored, size, crc32 };
  if (entry.method === METHOD.stored) {
    if (size !== storedSize) throw damaged(`${printable(entry.name)} is stored, but has two different sizes`);
    return { ...stream, method: 'stored' };
  }
  if (entry.method === METHOD.lzma) {
    const properties = (await readBytes(stored, 0, LZMA.dataAt, 'an LZMA header')).subarray(
      LZMA.propertiesAt,
    );
    const data = slice(stored, LZMA.dataAt, storedSize - LZMA.dataAt);
    if (!suitsLiblzma(properties) && unpacking) {
      const { zipMethod } = await import('../7z/program.js');
      const method = zipMethod('LZMA', { storedSize: data.size, size, properties });
      return { ...stream, method, stored: data };
    }
    const header = lzmaHeader(properties, size, flags & FLAG.lzmaEndMarker ? 'marker' : 'size');
    return { ...stream, method: 'lzma', stored: concat([fromBytes(header), data]) };
  }
  if (entry.method === METHOD.deflate64 && unpacking) {
    const { zipMethod } = await import('../7z/program.js');
    return { ...stream, method: zipMethod('Deflate64', entry) };
  }
  const method = DECODERS.get(entry.method);
  if (method) return { ...stream, method, size: sizeMayHaveWrapped(entry) ? undefined : size };
  const named = OTHER_METHODS[entry.method] ?? `method ${entry.method}`;
  throw unsupported(`${printable(entry.name)} is compressed with ${named}: unpack it first, with 7-Zip`);
}

/** All of an entry of up to `limit` bytes, with its CRC checked. */
export async function readEntry(zip: ZipDirectory, entry: ZipEntry, limit: number): Promise<Buffer> {
  if (entry.size > limit) throw unsupported(`${printable(entry.name)} is larger than ${formatSize(limit)}`);
  return decodeWhole({ ...(await streamOf(zip, entry)), size: entry.size });
}

/**
 * A stored entry is read in place, and its CRC is not checked. Any other is checked as it opens, which takes
 * `unpacking` if it is larger than 2 MiB. The caller closes the disk.
 */
export async function openEntry(zip: ZipDirectory, entry: ZipEntry, unpacking?: Unpacking): Promise<Disk> {
  return openPacked(await streamOf(zip, entry, unpacking), unpacking);
}
