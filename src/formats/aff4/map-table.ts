// The entries of a map. There can be millions, so they stay in the file and are read a page at a time.
import { crc32 } from 'node:zlib';
import { withBuffer } from '../../disk/buffers.js';
import { damaged, unsupported } from '../../base/error.js';
import { pause, readBytes } from '../../disk/io.js';
import { firstWhere } from '../../base/search.js';
import type { RecordOf } from '../../base/struct.js';
import { TableCache } from '../../disk/table-cache.js';
import { MAP_ENTRY, MAX_UNSORTED_ENTRIES } from './layout.js';
import type { Segment } from './volume.js';

export type MapEntry = RecordOf<typeof MAP_ENTRY>;

/** The last entry that starts at or before an offset, and where the one after it starts. */
export interface Nearest {
  entry?: MapEntry;
  next: number;
}

const PAGE_ENTRIES = 1024;
const PAGE = PAGE_ENTRIES * MAP_ENTRY.size;
const SCAN_BYTES = 32 * PAGE;
const [LENGTH_AT, TARGET_OFFSET_AT, TARGET_AT] = (['length', 'targetOffset', 'target'] as const).map(
  MAP_ENTRY.offsetOf,
) as [number, number, number];

/** A scan decodes millions, for which `MAP_ENTRY.read` is too slow. */
function numberAt(bytes: Buffer, at: number): number {
  const value = bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * 2 ** 32;
  if (value > Number.MAX_SAFE_INTEGER) throw damaged('its map has an entry past the limit of 8 PiB');
  return value;
}

function entryAt(bytes: Buffer, at: number): MapEntry {
  return {
    offset: numberAt(bytes, at),
    length: numberAt(bytes, at + LENGTH_AT),
    targetOffset: numberAt(bytes, at + TARGET_OFFSET_AT),
    target: bytes.readUInt32LE(at + TARGET_AT),
  };
}

export class MapTable {
  readonly count: number;
  /** Where the last of its ranges ends. */
  end = 0;
  readonly #pages: TableCache;
  /** Where each page's first entry starts on the disk. */
  readonly #pageStarts: number[] = [];
  /** For a map that is out of order: where each entry starts, ascending, and which entry that is. */
  #order?: { starts: Float64Array; numbers: Uint32Array };

  constructor(private readonly segment: Segment) {
    const { file, at, size } = segment;
    if (size % MAP_ENTRY.size !== 0) throw damaged('its map ends within an entry');
    this.count = size / MAP_ENTRY.size;
    this.#pages = new TableCache((page) =>
      readBytes(file, at + page * PAGE, Math.min(PAGE, size - page * PAGE), 'the map'),
    );
  }

  /** Shows each entry to `visit`, in the file's order. Tells whether the map has the CRC that the zip stores. */
  scan(visit: (entry: MapEntry, number: number) => void): Promise<boolean> {
    const { file, at, size } = this.segment;
    return withBuffer(SCAN_BYTES, async (buffer) => {
      let [crc, number] = [0, 0];
      for (let done = 0; done < size; done += SCAN_BYTES) {
        const bytes = buffer.subarray(0, Math.min(SCAN_BYTES, size - done));
        await file.read(bytes, at + done);
        crc = crc32(bytes, crc);
        for (let start = 0; start < bytes.length; start += MAP_ENTRY.size)
          visit(entryAt(bytes, start), number++);
        await pause();
      }
      return crc === this.segment.crc32;
    });
  }

  /** The first scan, which prepares for `with`. `sorting` counts the entries of all maps that need it. */
  async load(
    visit: (entry: MapEntry) => void,
    onBadCrc: () => void,
    sorting: { entries: number },
  ): Promise<void> {
    let [ordered, filled] = [true, 0];
    const intact = await this.scan((entry, number) => {
      if (number % PAGE_ENTRIES === 0) this.#pageStarts.push(entry.offset);
      if (entry.offset < this.end) ordered = false;
      this.end = Math.max(this.end, entry.offset + entry.length);
      if (entry.length === 0) return;
      filled++;
      visit(entry);
    });
    if (!intact) onBadCrc();
    if (ordered) return;
    if ((sorting.entries += filled) > MAX_UNSORTED_ENTRIES)
      throw unsupported(`its map is out of order, and has more than ${MAX_UNSORTED_ENTRIES} entries`);
    await this.#sort(filled);
  }

  async #sort(count: number): Promise<void> {
    const [starts, numbers] = [new Float64Array(count), new Uint32Array(count)];
    let filled = 0;
    await this.scan(({ offset, length }) => length > 0 && (starts[filled++] = offset));
    starts.sort();
    await this.scan(({ offset, length }, number) => {
      if (length === 0) return;
      const place = firstWhere(count, (index) => starts[index]! >= offset);
      if (offset + length > (starts[place + 1] ?? Infinity))
        throw damaged('two entries of its map overlap', { offset: starts[place + 1] });
      numbers[place] = number;
    });
    this.#order = { starts, numbers };
  }

  /** Calls `use` at once if the page is cached. */
  with<R>(offset: number, use: (nearest: Nearest) => R | Promise<R>): R | Promise<R> {
    const starts = this.#order?.starts ?? this.#pageStarts;
    const place = firstWhere(starts.length, (index) => starts[index]! > offset) - 1;
    const next = starts[place + 1] ?? Infinity;
    if (place < 0) return use({ next });
    if (this.#order) {
      const at = this.#order.numbers[place]! * MAP_ENTRY.size;
      return this.#pages.with(Math.floor(at / PAGE), (page) =>
        use({ entry: entryAt(page, at % PAGE), next }),
      );
    }
    return this.#pages.with(place, (page) => {
      const startOf = (index: number): number => numberAt(page, index * MAP_ENTRY.size);
      const count = page.length / MAP_ENTRY.size;
      const after = firstWhere(count, (index) => startOf(index) > offset);
      return use({
        entry: entryAt(page, (after - 1) * MAP_ENTRY.size),
        next: after < count ? startOf(after) : next,
      });
    });
  }

  clear(): void {
    this.#pages.clear();
  }
}
