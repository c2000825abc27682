// The hashes that `verify` checks. Chunks are hashed into block hashes, those and the map into a block map
// hash, and those of a striped set's volumes into the image's. Each level is computed from the bytes.
import { createHash } from 'node:crypto';
import { withBuffer } from '../../disk/buffers.js';
import { addRange, type Range } from '../../disk/salvage.js';
import { printable } from '../../base/text.js';
import { MiB } from '../../base/units.js';
import type { ComputedChecksum, StoredChecksum } from '../../disk/checksums.js';
import type { Opener } from '../format.js';
import { noteIncomplete } from '../../wrappers/opener.js';
import type { StoredHash } from './graph.js';
import type { ImageStream } from './image-stream.js';
import { ALGORITHMS, bevyName } from './layout.js';
import { MapStream } from './map.js';
import type { VolumeSet } from './set.js';
import { blockHashSegment, checkStream, type Advance, type StreamResult } from './stream-check.js';
import type { Stream } from './stream.js';
import type { Streams } from './streams.js';

/** By property: what it is called, and the segments of the map that it covers. */
const MAP_HASHES: [property: string, name: string, segments: string[]][] = [
  ['mapPointHash', 'map entries', ['map']],
  ['mapIdxHash', "map's list of streams", ['idx']],
  ['mapPathHash', "map's path", ['mapPath']],
  ['mapHash', 'whole map', ['map', 'idx', 'mapPath']],
];
/** The two that the standard allows for hashes of hashes. */
const OUTER_ALGORITHMS = ['sha512', 'sha256'];
const MOST_RANGES_TOLD = 100;

function hashOfHashes(algorithm: string, hashes: string[]): string {
  return createHash(algorithm).update(hashes.join(''), 'hex').digest('hex');
}

export class Checksums {
  readonly #passes = new Map<ImageStream, Promise<StreamResult>>();

  constructor(
    private readonly opener: Opener,
    private readonly set: VolumeSet,
    private readonly streams: Streams,
    private readonly image: string,
    /** The stream that is the disk. */
    private readonly top: Stream,
  ) {}

  async list(): Promise<StoredChecksum[]> {
    const { graph } = this.set;
    const own = [...this.streams.opened].flatMap(([urn, stream]) => (stream instanceof MapStream ? urn : []));
    // Each volume of a striped set has a map of its own.
    const ofImage = graph.values(this.image, 'dataStream').filter((urn) => this.set.volumeWith(`${urn}/map`));
    const checksums: StoredChecksum[] = [];
    for (const stream of this.streams.imageStreams) checksums.push(...(await this.#ofStream(stream)));
    for (const map of new Set([...own, ...ofImage])) checksums.push(...this.#ofMap(map));

    for (const hash of graph.hashes(this.image).filter(({ ofBlockMap }) => ofBlockMap)) {
      const compute = async (advance: Advance): Promise<string> => {
        const hashes = [];
        for (const map of ofImage.sort()) hashes.push(await this.#blockMapHash(map, hash.algorithm, advance));
        return hashes.length === 1 ? hashes[0]! : hashOfHashes(hash.algorithm, hashes);
      };
      // With a volume missing there is nothing to compare, and that is told already.
      if (this.streams.faults.length === 0) checksums.push(offer("image's block map", hash, compute));
    }
    return checksums;
  }

  /** Tells apart what several volumes or streams each have. */
  #named(what: string, segment: string, urn?: string): string {
    const { volumes } = this.set;
    const inVolume = volumes.length > 1 ? ` in ${this.set.volumeWith(segment)?.name}` : '';
    return what + (urn && this.streams.imageStreams.length > volumes.length ? ` of ${urn}` : inVolume);
  }

  #kindsOf({ urn }: ImageStream): string[] {
    return [...ALGORITHMS.keys()].filter(
      (kind) =>
        blockHashSegment(this.set, urn, 0, kind) ?? this.set.graph.hashes(`${urn}/blockhash.${kind}`)[0],
    );
  }

  /** Those of the stream that is the disk are checked with the disk. */
  #linearHashes(stream: ImageStream): StoredHash[] {
    return stream === this.top
      ? []
      : this.set.graph.hashes(stream.urn).filter(({ ofBlockMap }) => !ofBlockMap);
  }

  async #ofStream(stream: ImageStream): Promise<ComputedChecksum[]> {
    const { urn, shape } = stream;
    const named = (what: string): string => this.#named(what, bevyName(urn, 0), urn);
    const checksums = this.#linearHashes(stream).map((hash) =>
      offer(named('stored data'), hash, async (advance) =>
        (await this.#pass(stream, advance)).linear.get(hash.algorithm)!,
      ),
    );
    for (const kind of this.#kindsOf(stream)) {
      const hashes = this.set.graph.hashes(`${urn}/blockhash.${kind}`);
      if (hashes.length === 0) {
        // Block hashes that no statement covers are still compared with the chunks.
        const segments = [];
        for (
          let name;
          segments.length < shape.bevies && (name = blockHashSegment(this.set, urn, segments.length, kind));
        )
          segments.push(name);
        hashes.push({
          algorithm: 'sha512',
          stored: await this.#hashSegments('sha512', segments),
          ofBlockMap: false,
        });
      }
      for (const hash of hashes) {
        const compute = async (advance: Advance): Promise<string> =>
          (await this.#pass(stream, advance)).blocks.get(`${kind} ${hash.algorithm}`)!;
        checksums.push(offer(named(`${kind.toUpperCase()} block hashes`), hash, compute));
      }
    }
    return checksums.map((checksum, index) => (index === 0 ? { ...checksum, length: shape.size } : checksum));
  }

  #pass(stream: ImageStream, advance: Advance): Promise<StreamResult> {
    if (!this.#passes.has(stream)) this.#passes.set(stream, this.#runPass(stream, advance));
    return this.#passes.get(stream)!;
  }

  async #runPass(stream: ImageStream, advance: Advance): Promise<StreamResult> {
    const { opener, set } = this;
    const blocks = this.#kindsOf(stream).map((kind) => {
      const stated = set.graph.hashes(`${stream.urn}/blockhash.${kind}`).map(({ algorithm }) => algorithm);
      return { kind, algorithms: [...new Set([...OUTER_ALGORITHMS, ...stated])] };
    });
    const linear = this.#linearHashes(stream).map(({ algorithm }) => algorithm);
    // With its reason, so that what the disk has met already is listed once.
    const onDamage = (reason: string): void =>
      opener.log.warn({ event: 'damage', image: opener.label, reason }, `${opener.label}: ${reason}`);
    const result = await checkStream(set, stream, { label: opener.label, linear, blocks, onDamage }, advance);
    if (result.altered.length > 0) await this.#tellAltered(stream, result.altered);
    return result;
  }

  /** By their places on the disk, where the map shows those. */
  async #tellAltered(stream: ImageStream, altered: Range[]): Promise<void> {
    const { top } = this;
    const onDisk = top === stream ? altered : [];
    if (top instanceof MapStream) {
      await top.table.scan(({ offset, length, target, targetOffset }) => {
        if (top.targets.get(target) !== stream || onDisk.length >= MOST_RANGES_TOLD) return;
        for (const range of altered) {
          const start = Math.max(range.offset, targetOffset);
          const end = Math.min(range.offset + range.length, targetOffset + length);
          if (start < end) addRange(onDisk, offset + start - targetOffset, end - start);
        }
      });
    }
    const [ranges, of] = onDisk.length > 0 ? [onDisk, ''] : [altered, ` of ${printable(stream.urn)}`];
    for (const { offset, length } of ranges)
      noteIncomplete(
        this.opener,
        `${length} bytes at byte ${offset}${of} do not match their block hashes`,
        'damage',
      );
  }

  #hashSegments(algorithm: string, names: string[], advance?: Advance): Promise<string> {
    return withBuffer(MiB, async (buffer) => {
      const hash = createHash(algorithm);
      for (const name of names) {
        const { file, at = 0, size = 0 } = (await this.set.segment(name)) ?? {};
        for (let done = 0; done < size; done += MiB) {
          const piece = buffer.subarray(0, Math.min(MiB, size - done));
          await file!.read(piece, at + done);
          hash.update(piece);
          await advance?.(0);
        }
      }
      return hash.digest('hex');
    });
  }

  #ofMap(map: string): ComputedChecksum[] {
    const { graph } = this.set;
    const named = (what: string): string => this.#named(what, `${map}/map`);
    const ofSegments = MAP_HASHES.flatMap(([property, what, segments]) => {
      const names = segments.map((segment) => `${map}/${segment}`);
      return graph
        .hashes(map, property)
        .map((hash) =>
          offer(named(what), hash, (advance) => this.#hashSegments(hash.algorithm, names, advance)),
        );
    });
    const ofBlocks = graph
      .hashes(map, 'blockMapHash')
      .map((hash) =>
        offer(named('block map'), hash, (advance) => this.#blockMapHash(map, hash.algorithm, advance)),
      );
    return [...ofSegments, ...ofBlocks];
  }

  /** It covers the streams that lie in the map's own volume. */
  async #blockMapHash(map: string, algorithm: string, advance: Advance): Promise<string> {
    const { set } = this;
    const algorithmOf = (subject: string, property?: string): string =>
      set.graph.hashes(subject, property)[0]?.algorithm ?? algorithm;
    const volume = set.volumeWith(`${map}/map`);
    const hashes: string[] = [];
    for (const stream of this.streams.imageStreams) {
      if (set.volumeWith(bevyName(stream.urn, 0)) !== volume) continue;
      for (const kind of this.#kindsOf(stream)) {
        const { blocks } = await this.#pass(stream, advance);
        hashes.push(blocks.get(`${kind} ${algorithmOf(`${stream.urn}/blockhash.${kind}`)}`) ?? '');
      }
    }
    for (const [property, , [segment, other]] of MAP_HASHES) {
      if (other || !set.volumeWith(`${map}/${segment}`)) continue;
      hashes.push(await this.#hashSegments(algorithmOf(map, property), [`${map}/${segment}`], advance));
    }
    return hashOfHashes(algorithm, hashes);
  }
}

function offer(
  name: string,
  { algorithm, stored }: StoredHash,
  compute: ComputedChecksum['compute'],
): ComputedChecksum {
  return { name, algorithm, stored, length: 0, compute };
}
