// Opens a stream by its URN, with all that it leads to, and finds the volumes that hold them.
import { damaged, unsupported, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { Opener } from '../format.js';
import { noteDamage } from '../../wrappers/opener.js';
import { beviesPresent, ImageStream, shapeOf } from './image-stream.js';
import { bevyName, MAX_MAP_DEPTH, MAX_STREAMS, SCHEMA } from './layout.js';
import { MapStream } from './map.js';
import type { VolumeSet } from './set.js';
import { missingStream, segmentStream, symbolicStream, type Stream } from './stream.js';
import type { Segment } from './volume.js';

const SALVAGE = '--on-corrupt zero shows what is left';

export class Streams {
  readonly opened = new Map<string, Stream>();
  /** The streams that are one member of a zip. */
  readonly segments = new Map<string, Segment>();
  /** What is wrong, for people. */
  readonly faults: string[] = [];
  readonly #sorting = { entries: 0 };
  /** How many maps lie between each stream and its bytes. */
  readonly #heights = new Map<Stream, number>();

  constructor(
    private readonly opener: Opener,
    private readonly set: VolumeSet,
  ) {}

  get imageStreams(): ImageStream[] {
    return [...this.opened.values()].filter((stream) => stream instanceof ImageStream);
  }

  /** `above` are the maps that led to it. */
  async open(urn: string, above: string[] = []): Promise<Stream> {
    if (above.includes(urn)) throw damaged('its maps point to each other in a loop');
    if (this.opened.size >= MAX_STREAMS) throw unsupported(`it has more than ${MAX_STREAMS} streams`);
    const known = this.opened.get(urn);
    if (above.length + ((known && this.#heights.get(known)) ?? 0) > MAX_MAP_DEPTH)
      throw unsupported(`its maps are more than ${MAX_MAP_DEPTH} levels deep`);
    const stream = known ?? symbolicStream(urn) ?? (await this.#openStored(urn, above));
    this.opened.set(urn, stream);
    return stream;
  }

  /** The segments of which one is needed next for the stream to be whole. */
  #lacking(urn: string): string[] {
    const { set } = this;
    const shape = shapeOf(set, urn);
    const next = beviesPresent(set, urn);
    if (shape) return next < shape.bevies ? [bevyName(urn, next)] : [];
    const either = [`${urn}/map`, urn];
    return either.some((name) => set.volumeWith(name)) ? [] : [...either, bevyName(urn, next)];
  }

  async #openStored(urn: string, above: string[]): Promise<Stream> {
    const { set } = this;
    if (urn.startsWith(SCHEMA))
      throw unsupported(`its map points to an unknown kind of stream, ${printable(urn)}`);
    if (this.#lacking(urn).length > 0) await set.search(urn, () => this.#lacking(urn));
    if (set.volumeWith(`${urn}/map`)) return this.#openMap(urn, above);
    const shape = shapeOf(set, urn);
    if (shape && !set.isUnfinished(urn)) {
      const present = beviesPresent(set, urn);
      const cause = set.missingPart && set.hasGap ? `, with ${printable(set.missingPart)}` : '';
      if (present < shape.bevies) this.#onDamage(`bevy ${present} of ${printable(urn)} is missing${cause}`);
      return ImageStream.open(set, urn, shape);
    }
    const segment = await set.wholeStream(urn);
    if (segment) {
      this.segments.set(urn, segment);
      return segmentStream(segment);
    }
    const reason = this.#whyMissing(urn);
    if (above.length === 0) throw new VdmountError('ENOENT', reason);
    this.#onDamage(reason, 'ENOENT');
    return missingStream(reason);
  }

  async #openMap(urn: string, above: string[]): Promise<MapStream> {
    let height = 0;
    const openTarget = async (target: string): Promise<Stream> => {
      const stream = await this.open(target, [...above, urn]);
      height = Math.max(height, this.#heights.get(stream) ?? 0);
      return stream;
    };
    const onDamage = (fault: string): void => this.#onDamage(fault);
    const map = await MapStream.open({ set: this.set, openTarget, onDamage, sorting: this.#sorting }, urn);
    this.#heights.set(map, height + 1);
    return map;
  }

  #whyMissing(urn: string): string {
    const { graph, volumes, failures, missingPart } = this.set;
    const volume = graph.values(urn, 'stored').find((one) => !volumes.some((open) => open.urn === one));
    const lacked = this.set.isUnfinished(urn) ? missingPart : volume;
    const missing = lacked
      ? `a volume of its set, ${printable(lacked)}, is missing from its folder`
      : `its stream ${printable(urn)} is missing, or is not described`;
    return failures[0] ? `${missing} (${failures[0]})` : missing;
  }

  #onDamage(fault: string, code: 'EIO' | 'ENOENT' = 'EIO'): void {
    if (this.opener.options.onCorrupt !== 'zero') throw new VdmountError(code, `${fault}; ${SALVAGE}`);
    this.faults.push(fault);
    noteDamage(this.opener, fault);
  }

  async close(): Promise<void> {
    for (const stream of this.opened.values()) stream.close?.();
    for (const volume of this.set.volumes) await volume.close();
  }
}
