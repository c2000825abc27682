// Finding version 1 chunks without their table. They lie back to back, and each ends in a checksum,
// so a row of them can be followed from its first for as long as every one is sound.
import { inflateSync, type Zlib } from 'node:zlib';
import { ADLER_SIZE, adlerFollows } from '../../codecs/block.js';
import { pause, readBytes } from '../../disk/io.js';
import { MiB } from '../../base/units.js';
import { ENTRY_COMPRESSED, ENTRY_SIZE } from './layout.js';
import { maxStoredChunkSize, type Geometry, type Segment } from './segment.js';

export interface Row {
  /** As in a table, with the row's start as their base. */
  entries: Buffer;
  count: number;
  /** Where the last chunk ends. */
  end: number;
}

interface Stored {
  storedLength: number;
  compressed: boolean;
  /** Its length on the disk. */
  size: number;
}

const READ_SIZE = 4 * MiB;

/** The chunk that `bytes` begin with, if it is sound and has one of the `sizes`, largest first. */
function chunkIn(bytes: Buffer, sizes: number[]): Stored | undefined {
  // Plain first, since the disk's own data may begin with a zlib stream.
  const size = sizes.find((length) => adlerFollows(bytes, length));
  if (size) return { storedLength: size + ADLER_SIZE, compressed: false, size };
  try {
    const inflated: unknown = inflateSync(bytes, { maxOutputLength: sizes[0], info: true });
    const { buffer, engine } = inflated as { buffer: Buffer; engine: Zlib };
    if (!sizes.includes(buffer.length)) return undefined;
    return { storedLength: engine.bytesWritten, compressed: true, size: buffer.length };
  } catch {
    return undefined;
  }
}

/** Up to `most` chunks from `start` on. */
export async function carveChunks(
  { file }: Segment,
  start: number,
  most: number,
  geometry: Geometry,
): Promise<Row> {
  const { chunkSize, size } = geometry;
  const sizes = [chunkSize, size % chunkSize].filter(Boolean);
  const longest = maxStoredChunkSize(chunkSize);
  const entries: number[] = [];
  let [at, bytes]: [number, Buffer] = [start, Buffer.alloc(0)];
  let previous: (Stored & { stored: Buffer }) | undefined;
  while (entries.length < most && at - start < ENTRY_COMPRESSED && at < file.size) {
    if (bytes.length < longest && at + bytes.length < file.size) {
      bytes = await readBytes(file, at, Math.min(READ_SIZE + longest, file.size - at), 'a chunk');
    }
    // Empty stretches of a disk are the same few bytes over and over.
    const isRepeat = previous?.stored.equals(bytes.subarray(0, previous.storedLength));
    const found: Stored | undefined = isRepeat ? previous : chunkIn(bytes.subarray(0, longest), sizes);
    if (!found) break;
    entries.push(at - start + (found.compressed ? ENTRY_COMPRESSED : 0));
    previous = { ...found, stored: bytes.subarray(0, found.storedLength) };
    bytes = bytes.subarray(found.storedLength);
    at += found.storedLength;
    if (found.size < chunkSize) break;
    if (!isRepeat) await pause();
  }
  const table = Buffer.alloc(entries.length * ENTRY_SIZE);
  entries.forEach((entry, index) => table.writeUInt32LE(entry, index * ENTRY_SIZE));
  return { entries: table, count: entries.length, end: at };
}
