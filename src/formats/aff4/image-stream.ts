// An image stream: chunks of one size, kept in segments called bevies, each with an index.
import { crc32 } from 'node:zlib';
import type { Codec } from '../../disk/packed/codec.js';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { TableCache } from '../../disk/table-cache.js';
import { printable } from '../../base/text.js';
import { formatSize, KiB } from '../../base/units.js';
import { maybePadded } from '../last-block.js';
import { compressionNamed, maybeVerbatim, type Compression } from './codecs.js';
import { bevyName, INDEX_ENTRY, MAX_CHUNK_SIZE, MAX_CHUNKS_IN_BEVY } from './layout.js';
import type { VolumeSet } from './set.js';
import type { Located, Stream } from './stream.js';
import type { Segment } from './volume.js';

export interface Shape {
  size: number;
  chunkSize: number;
  chunksInBevy: number;
  bevies: number;
}

type Bevy = { byteLength: number } & ({ data: Segment; index: Buffer } | { fault: string });

/** Above what any of the methods makes of incompressible data. */
const mostStored = (chunkSize: number): number => chunkSize + Math.ceil(chunkSize / 4) + KiB;

/** How many bevies are there, from the first on and with their indexes. */
export function beviesPresent(set: VolumeSet, urn: string): number {
  let count = 0;
  while (set.volumeWith(bevyName(urn, count)) && set.volumeWith(`${bevyName(urn, count)}.index`)) count++;
  return count;
}

/** Nothing if no volume at hand describes the stream. What a writer left out follows from the indexes. */
export function shapeOf(set: VolumeSet, urn: string): Shape | undefined {
  const chunkSize = set.graph.count(urn, 'chunkSize');
  if (chunkSize === undefined) return undefined;
  const chunksIn = (bevy: number): number =>
    Math.floor((set.sizeOf(`${bevyName(urn, bevy)}.index`) ?? 0) / INDEX_ENTRY.size);
  const chunksInBevy = set.graph.count(urn, 'chunksInSegment') ?? (chunksIn(0) || 1);
  if (chunkSize === 0 || chunksInBevy === 0) throw damaged(`the chunks of ${printable(urn)} have no size`);
  if (chunkSize > MAX_CHUNK_SIZE)
    throw unsupported(`its chunks are larger than ${formatSize(MAX_CHUNK_SIZE)}`);
  if (chunksInBevy > MAX_CHUNKS_IN_BEVY)
    throw unsupported(`its bevies have more than ${MAX_CHUNKS_IN_BEVY} chunks`);
  let size = set.graph.count(urn, 'size');
  if (size === undefined) {
    const last = Math.max(0, beviesPresent(set, urn) - 1);
    size = (last * chunksInBevy + chunksIn(last)) * chunkSize;
  }
  return { size, chunkSize, chunksInBevy, bevies: Math.ceil(size / (chunkSize * chunksInBevy)) };
}

export class ImageStream implements Stream {
  readonly size: number;
  readonly #bevies = new TableCache<Bevy>((number) => this.#loadBevy(number));

  static async open(set: VolumeSet, urn: string, shape: Shape): Promise<ImageStream> {
    const compression = compressionNamed(set.graph.value(urn, 'compressionMethod'));
    return new ImageStream(set, urn, shape, compression, await compression.load?.());
  }

  private constructor(
    private readonly set: VolumeSet,
    readonly urn: string,
    readonly shape: Shape,
    readonly compression: Compression,
    private readonly codec?: Codec,
  ) {
    this.size = shape.size;
  }

  async #loadBevy(number: number): Promise<Bevy> {
    const name = bevyName(this.urn, number);
    const [data, segment] = await Promise.all([this.set.segment(name), this.set.segment(`${name}.index`)]);
    if (!data || !segment) return { byteLength: 0, fault: data ? 'has no index' : 'is missing' };
    if (segment.size > MAX_CHUNKS_IN_BEVY * INDEX_ENTRY.size)
      return { byteLength: 0, fault: 'has too long an index' };
    const index = await readBytes(segment.file, segment.at, segment.size, "a bevy's index");
    if (crc32(index) !== segment.crc32) return { byteLength: 0, fault: 'has a damaged index' };
    return { byteLength: index.length, data, index };
  }

  locate(offset: number): Located | Promise<Located> {
    const { chunkSize, chunksInBevy } = this.shape;
    const number = Math.floor(offset / (chunkSize * chunksInBevy));
    return this.#bevies.with(number, (bevy) => this.#locateIn(bevy, number, offset));
  }

  #locateIn(bevy: Bevy, number: number, offset: number): Located {
    const { chunkSize, chunksInBevy } = this.shape;
    const skip = offset % chunkSize;
    const size = Math.min(chunkSize, this.size - (offset - skip));
    const lost = (fault: string, length = size - skip): Located => ({
      kind: 'lost',
      length,
      reason: `bevy ${number} of ${printable(this.urn)} ${fault}`,
    });
    const rest = Math.min(this.size, (number + 1) * chunkSize * chunksInBevy) - offset;
    if ('fault' in bevy) return lost(bevy.fault, rest);
    const entryAt = ((offset - skip) / chunkSize - number * chunksInBevy) * INDEX_ENTRY.size;
    if (entryAt + INDEX_ENTRY.size > bevy.index.length) return lost('has too short an index', rest);
    const { at: inBevy, length } = INDEX_ENTRY.read(bevy.index, entryAt);
    if (inBevy + length > bevy.data.size) return lost('ends before a chunk that its index lists');
    if (length > mostStored(chunkSize)) return lost('has an impossibly large chunk');

    const [file, at] = [bevy.data.file, bevy.data.at + inBevy];
    if (!this.codec || (length === chunkSize && !this.compression.always)) {
      if (length < size) return lost('has a chunk that is cut short');
      return { kind: 'stored', length: size - skip, file, at: at + skip };
    }
    let { codec } = this;
    if (size < chunkSize) codec = maybePadded(codec, chunkSize);
    if (size < chunkSize && length === size) codec = maybeVerbatim(codec);
    return {
      kind: 'packed',
      length: size - skip,
      skip,
      block: { file, at, storedLength: length, size, codec },
    };
  }

  close(): void {
    this.#bevies.clear();
  }
}
