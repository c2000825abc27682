// A map: a stream made of ranges of other streams.
import { crc32 } from 'node:zlib';
import { damaged, unsupported } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { addRange, type Range } from '../../disk/salvage.js';
import { decodeText, printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import { MAX_ACQUISITION_ERRORS, MAX_TARGET_LIST_SIZE, SCHEMA } from './layout.js';
import { MapTable } from './map-table.js';
import type { VolumeSet } from './set.js';
import { missingStream, UNKNOWN, UNREADABLE, type Located, type Stream } from './stream.js';

export interface MapContext {
  set: VolumeSet;
  openTarget(urn: string): Promise<Stream>;
  /** Throws, unless the user asked for what is left of a damaged image. */
  onDamage(fault: string): void;
  sorting: { entries: number };
}

const NO_TARGET = missingStream('its map points to a stream that it does not list');

async function targetsOf({ set, onDamage }: MapContext, urn: string): Promise<string[]> {
  const segment = await set.segment(`${urn}/idx`);
  if (!segment) throw damaged(`the map ${printable(urn)} has lost its list of streams`);
  if (segment.size > MAX_TARGET_LIST_SIZE)
    throw unsupported(`its map's list of streams is larger than ${formatSize(MAX_TARGET_LIST_SIZE)}`);
  const bytes = await readBytes(segment.file, segment.at, segment.size, "the map's list of streams");
  if (crc32(bytes) !== segment.crc32) onDamage("its map's list of streams has the wrong CRC");
  return decodeText(bytes)
    .split('\n')
    .map((line) => line.replaceAll('\0', '').trim());
}

/** `run`, cut to at most `length`. */
function limited(run: Located | Promise<Located>, length: number): Located | Promise<Located> {
  if (run instanceof Promise) return run.then((found) => limited(found, length));
  return run.length > length ? { ...run, length } : run;
}

export class MapStream implements Stream {
  size = 0;
  /** What the acquiring tool could not read, in order. */
  readonly unreadable: Range[] = [];
  /** How many bytes it did not try to read. */
  unknownBytes = 0;
  /** The streams that it uses, by their numbers. */
  readonly targets = new Map<number, Stream>();
  #gap: Stream = NO_TARGET;

  static async open(context: MapContext, urn: string): Promise<MapStream> {
    const map = new MapStream(urn, new MapTable((await context.set.segment(`${urn}/map`))!));
    await map.#load(context);
    return map;
  }

  private constructor(
    readonly urn: string,
    readonly table: MapTable,
  ) {}

  async #load(context: MapContext): Promise<void> {
    const { graph } = context.set;
    const recordedSize = graph.count(this.urn, 'size');
    const names = await targetsOf(context, this.urn);
    const used = new Set<number>();
    let mapped = 0;
    await this.table.load(
      ({ offset, length: whole, target }) => {
        const length = Math.min(whole, (recordedSize ?? Infinity) - offset);
        if (length <= 0) return;
        mapped += length;
        if (names[target]) used.add(target);
        this.#noteUnread(names[target], offset, length);
      },
      () => context.onDamage('its map has the wrong CRC'),
      context.sorting,
    );
    const image = graph.ofType('Image').find((one) => graph.values(one, 'dataStream').includes(this.urn));
    this.size = recordedSize ?? (image ? graph.count(image, 'size') : undefined) ?? this.table.end;
    if (!Number.isSafeInteger(this.size)) throw unsupported('its size is over the limit of 8 PiB');
    for (const target of used) this.targets.set(target, await context.openTarget(names[target]!));
    if (mapped >= this.size && recordedSize !== undefined) return;

    const gap = graph.value(this.urn, 'mapGapDefaultStream') ?? `${SCHEMA}Zero`;
    this.#gap = await context.openTarget(gap);
    if (gap === UNKNOWN) this.unknownBytes += Math.max(0, this.size - mapped);
    if (gap === UNREADABLE) await this.#noteUnreadableGaps();
  }

  #noteUnread(target: string | undefined, offset: number, length: number): void {
    if (target === UNKNOWN) this.unknownBytes += length;
    if (target !== UNREADABLE) return;
    addRange(this.unreadable, offset, length);
    if (this.unreadable.length > MAX_ACQUISITION_ERRORS)
      throw unsupported(`it lists more than ${MAX_ACQUISITION_ERRORS} unreadable ranges`);
  }

  async #noteUnreadableGaps(): Promise<void> {
    for (let offset = 0; offset < this.size;) {
      const { entry, next } = await this.table.with(offset, (nearest) => nearest);
      const [start, end] = [entry ? entry.offset + entry.length : 0, Math.min(next, this.size)];
      if (start < end) this.#noteUnread(UNREADABLE, start, end - start);
      offset = end;
    }
  }

  locate(offset: number): Located | Promise<Located> {
    return this.table.with(offset, ({ entry, next }) => {
      const skip = offset - (entry?.offset ?? 0);
      const [stream, at, length] =
        entry && skip < entry.length
          ? [this.targets.get(entry.target) ?? NO_TARGET, entry.targetOffset + skip, entry.length - skip]
          : [this.#gap, offset, next - offset];
      const most = Math.min(length, this.size - offset);
      if (at < stream.size) return limited(stream.locate(at), most);
      return { kind: 'lost', length: most, reason: 'its map points past the end of a stream' };
    });
  }

  close(): void {
    this.table.clear();
  }
}
