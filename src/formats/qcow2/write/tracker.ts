// Keeps the enabled bitmaps true while an image is written.
//
// They are marked in use, durably, before the first write, and the mark is lifted only after the new
// bits are durable. So a crash in between leaves a bitmap flagged, and its bits can be changed in place.
import type { WritableDisk } from '../../../disk/disk.js';
import { pause } from '../../../disk/io.js';
import { Marks } from '../../../disk/marks.js';
import {
  flawOf,
  isEnabled,
  readBitmapCluster,
  readBitmaps,
  readBitmapTable,
  type Bitmap,
} from '../metadata/bitmaps.js';
import { encodePointer } from '../metadata/entry.js';
import type { Header } from '../metadata/header.js';
import { BITMAP, BITMAP_FLAG, POINTER_SIZE } from '../layout.js';
import type { Allocator } from './allocator.js';

export interface Tracked {
  /** Without the flag that says that it is in use. */
  bitmap: Bitmap;
  /** What has been written since its stored bits were right. */
  marks: Marks;
}

export class Tracker {
  /** Further marks that note every write, for as long as they are in here. */
  readonly listeners = new Set<Marks>();

  private constructor(
    private readonly file: WritableDisk,
    private readonly header: Header,
    public tracked: Tracked[],
  ) {}

  static async start(file: WritableDisk, header: Header): Promise<Tracker> {
    const enabled = (await readBitmaps(file, header)).filter(isEnabled);
    const tracked = enabled
      .filter((bitmap) => !flawOf(bitmap, header))
      .map((bitmap) => ({ bitmap, marks: new Marks(bitmap.granularityBits, 1 << header.clusterBits) }));
    // One that we cannot keep true stays flagged.
    await setFlags(file, enabled, BITMAP_FLAG.inUse);
    return new Tracker(file, header, tracked);
  }

  note(offset: number, length: number): void {
    const end = Math.min(this.header.size, offset + length);
    for (const { marks } of this.tracked) marks.mark(offset, end);
    for (const marks of this.listeners) marks.mark(offset, end);
  }

  /** Adds the marks to the stored bits. The bitmaps stay flagged. */
  save(allocator: Allocator): Promise<void> {
    return this.#save(allocator).catch((error: unknown) => {
      allocator.leaked = true;
      throw error;
    });
  }

  async #save(allocator: Allocator): Promise<void> {
    const { file } = this;
    const clusterSize = 1 << this.header.clusterBits;
    const pointers: { at: number; host: number }[] = [];
    for (const { bitmap, marks } of this.tracked) {
      const table = await readBitmapTable(file, bitmap, clusterSize);
      for (const [index, added] of marks.pages) {
        const cluster = table[index]!;
        if (!cluster.host && cluster.fill) continue;
        await pause();
        const bits = await readBitmapCluster(file, cluster, clusterSize);
        for (let byte = 0; byte < clusterSize; byte++) bits[byte]! |= added[byte]!;
        const host = cluster.host || (await allocator.takeRun(1)) * clusterSize;
        await file.write(bits, host);
        if (!cluster.host) pointers.push({ at: bitmap.tableOffset + index * POINTER_SIZE, host });
      }
    }
    if (pointers.length > 0) await file.flush();
    for (const { at, host } of pointers) await file.write(encodePointer(host), at);
  }

  async finish(allocator: Allocator): Promise<void> {
    await this.save(allocator);
    await this.file.flush();
    await setFlags(
      this.file,
      this.tracked.map(({ bitmap }) => bitmap),
      0,
    );
  }
}

/** Durably gives each bitmap the flags that it was read with, and `added`. */
async function setFlags(file: WritableDisk, bitmaps: Bitmap[], added: number): Promise<void> {
  for (const { at, flags } of bitmaps) {
    const entry = BITMAP.write(Buffer.alloc(BITMAP.size), { flags: (flags | added) >>> 0 });
    await file.write(
      entry.subarray(BITMAP.offsetOf('flags'), BITMAP.offsetOf('type')),
      at + BITMAP.offsetOf('flags'),
    );
  }
  if (bitmaps.length > 0) await file.flush();
}
