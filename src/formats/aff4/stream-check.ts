// One pass over an image stream, which hashes all of it and each of its chunks.
import { createHash, type Hash } from 'node:crypto';
import { allocate, ZEROS } from '../../disk/buffers.js';
import { readBytes } from '../../disk/io.js';
import { addRange, type Range } from '../../disk/salvage.js';
import { alignUp, MiB } from '../../base/units.js';
import type { ImageStream } from './image-stream.js';
import { ALGORITHMS, bevyName } from './layout.js';
import type { VolumeSet } from './set.js';
import { StreamDisk } from './stream.js';

export type Advance = (bytes: number) => Promise<void>;

/** The block hashes of one kind. */
export interface BlockHashes {
  /** As segments and URNs have it. */
  kind: string;
  /** What the row of them is hashed with. */
  algorithms: string[];
}

export interface StreamResult {
  /** By algorithm. */
  linear: Map<string, string>;
  /** By kind and algorithm, as in `md5 sha512`. */
  blocks: Map<string, string>;
  /** The parts of the stream whose chunks differ from their stored hashes. */
  altered: Range[];
}

const MOST_RANGES = 100;

/** The reference images have the first of these names, and the standard's text the second. */
export function blockHashSegment(
  set: VolumeSet,
  stream: string,
  bevy: number,
  kind: string,
): string | undefined {
  const names = [`${bevyName(stream, bevy)}.blockHash.${kind}`, `${bevyName(stream, bevy)}.${kind}`];
  return names.find((name) => set.volumeWith(name));
}

/** The standard pads a last chunk with zeros. It leaves open whether its hash covers them. */
function digestOf(algorithm: string, chunk: Buffer, chunkSize: number, stored: Buffer): Buffer {
  const hash = createHash(algorithm).update(chunk);
  if (chunk.length === chunkSize) return hash.digest();
  const unpadded = hash.copy().digest();
  for (let left = chunkSize - chunk.length; left > 0; left -= ZEROS.length)
    hash.update(ZEROS.subarray(0, left));
  const padded = hash.digest();
  return padded.equals(stored) ? padded : unpadded;
}

const digests = (hashes: Map<string, Hash>): Map<string, string> =>
  new Map([...hashes].map(([key, hash]) => [key, hash.digest('hex')]));

/** A chunk that does not decode is hashed as zeros, and `onDamage` is told why. */
export async function checkStream(
  set: VolumeSet,
  stream: ImageStream,
  wanted: { label: string; linear: string[]; blocks: BlockHashes[]; onDamage(reason: string): void },
  advance: Advance,
): Promise<StreamResult> {
  const { size, chunkSize, chunksInBevy, bevies } = stream.shape;
  const linear = new Map(wanted.linear.map((algorithm) => [algorithm, createHash(algorithm)]));
  const rows = new Map<string, Hash>();
  for (const { kind, algorithms } of wanted.blocks)
    for (const algorithm of algorithms) rows.set(`${kind} ${algorithm}`, createHash(algorithm));
  const altered: Range[] = [];

  async function checkChunks(
    piece: Buffer,
    offset: number,
    bevy: number,
    blocks: BlockHashes,
  ): Promise<void> {
    const algorithm = ALGORITHMS.get(blocks.kind)!;
    const width = createHash(algorithm).digest().length;
    const name = blockHashSegment(set, stream.urn, bevy, blocks.kind);
    const segment = name ? await set.segment(name) : undefined;
    const from = (offset / chunkSize - bevy * chunksInBevy) * width;
    const length = Math.min(Math.ceil(piece.length / chunkSize) * width, (segment?.size ?? 0) - from);
    const row =
      length > 0 ? await readBytes(segment!.file, segment!.at + from, length, 'a block hash') : undefined;
    for (let at = 0, index = 0; at < piece.length; at += chunkSize, index++) {
      const [chunk, stored] = [
        piece.subarray(at, at + chunkSize),
        row?.subarray(index * width, (index + 1) * width),
      ];
      const digest = digestOf(algorithm, chunk, chunkSize, stored ?? ZEROS);
      for (const outer of blocks.algorithms) rows.get(`${blocks.kind} ${outer}`)!.update(digest);
      if (stored?.length && !digest.equals(stored) && altered.length < MOST_RANGES)
        addRange(altered, offset + at, chunk.length);
    }
  }

  const disk = new StreamDisk(stream, wanted.label, size, (_offset, _length, reason) =>
    wanted.onDamage(reason),
  );
  const buffer = allocate(alignUp(2 * MiB, chunkSize));
  try {
    for (let bevy = 0, offset = 0; bevy < bevies; bevy++) {
      for (const end = Math.min(size, (bevy + 1) * chunksInBevy * chunkSize); offset < end;) {
        const piece = buffer.subarray(0, Math.min(buffer.length, end - offset));
        await disk.read(piece, offset);
        for (const hash of linear.values()) hash.update(piece);
        for (const blocks of wanted.blocks) await checkChunks(piece, offset, bevy, blocks);
        offset += piece.length;
        await advance(piece.length);
      }
    }
  } finally {
    await disk.close();
  }
  return { linear: digests(linear), blocks: digests(rows), altered };
}
