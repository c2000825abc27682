// A stream in an archive, as a disk. How it is read depends on its method and its size.
import { allocate } from '../../disk/buffers.js';
import { MappedDisk } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import { unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { formatSize, KiB, MiB } from '../../base/units.js';
import { openDeflated } from './checkpoints.js';
import { Tally } from './expected.js';
import { chunksOf } from './input.js';
import type { Chunks } from './method.js';
import { decodeStream, openDecoder } from './stream.js';
import { unpackOnce, type Packed } from './unpack-once.js';
import type { Unpacking } from './unpacking.js';

/** Up to this size a stream needs no pass: it is one block in the cache in memory. */
const SMALL = 2 * MiB;
const HEAD_CHUNK = 128 * KiB;

export interface PackedStream extends Omit<Packed, 'method'> {
  method: Packed['method'] | 'stored';
}

/** Nothing is known to be right until the last chunk has been taken. */
async function* decoded(stream: PackedStream, stored: Chunks): AsyncIterable<Buffer> {
  const { method } = stream;
  const tally = new Tally(stream);
  const chunks =
    method === 'stored'
      ? stored
      : typeof method === 'function'
        ? method(stored)
        : decodeStream(method, stored);
  for await (const chunk of chunks) {
    tally.add(chunk);
    yield chunk;
  }
  tally.end();
}

async function decodeInto(stream: PackedStream, stored: Chunks, into: Buffer): Promise<void> {
  let at = 0;
  for await (const chunk of decoded(stream, stored)) at += chunk.copy(into, at);
}

/** All its bytes, checked. The caller has bounded the size. */
export async function decodeWhole(stream: PackedStream & { size: number }): Promise<Buffer> {
  const bytes = allocate(stream.size);
  await decodeInto(stream, chunksOf(stream.stored), bytes);
  return bytes;
}

/** The first `length` bytes, or all of a shorter stream, unchecked. Nothing if they take a program to decode. */
export async function headOf({ method, stored }: PackedStream, length: number): Promise<Buffer | undefined> {
  if (typeof method === 'function') return undefined;
  if (method === 'stored') return readBytes(stored, 0, Math.min(length, stored.size), 'a file');
  async function* chunks(): AsyncIterable<Buffer> {
    for (let at = 0; at < stored.size; at += HEAD_CHUNK)
      yield await readBytes(stored, at, Math.min(HEAD_CHUNK, stored.size - at), 'a file');
  }
  const [decoder, head] = [await openDecoder(method, chunks(), {}), allocate(length)];
  return head.subarray(0, await decoder.fill(head).finally(() => decoder.close()));
}

async function openSmall(stream: PackedStream, size: number, label = stream.name): Promise<Disk> {
  const { stored: file } = stream;
  const decode = (stored: Buffer, into: Buffer): Promise<void> => decodeInto(stream, [stored], into);
  const block = { file, at: 0, storedLength: file.size, size, codec: { name: 'compressed', decode } };
  const disk = new MappedDisk({
    label,
    size,
    locate: (offset) => ({ kind: 'packed', length: size - offset, skip: offset, block }),
  });
  if (size > 0) await disk.read(Buffer.alloc(1), 0);
  return disk;
}

export async function openPacked(stream: PackedStream, unpacking?: Unpacking): Promise<Disk> {
  const { method, stored, size = Infinity } = stream;
  if (method === 'stored') return stored;
  if (size <= SMALL && stored.size <= 2 * SMALL) return openSmall(stream, size, unpacking?.label);
  if (!unpacking) throw unsupported(`its ${stream.name} is compressed, and larger than ${formatSize(SMALL)}`);
  if (method === 'deflate') return openDeflated(unpacking, { ...stream, method });
  return unpackOnce(unpacking, { ...stream, method });
}
