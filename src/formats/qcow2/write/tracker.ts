// Keeps the enabled bitmaps true while an image is written.
//
// They are marked in use, durably, before the first write, and the mark is lifted only after the new
// bits are durable. So a crash in between leaves a bitmap flagged, and its bits can be changed in place.
import type { WritableDisk } from '../../../disk/disk.js';
import {
  flawOf,
  isEnabled,
  Marks,
  readBitmapCluster,
  readBitmaps,
  readBitmapTable,
  type Bitmap,
} from '../metadata/bitmaps.js';
import { encodePointer } from '../metadata/entry.js';
import type { Header } from '../metadata/header.js';
import { BITMAP, BITMAP_FLAG, POINTER_SIZE } from '../layout.js';
import type { Allocator } from './allocator.js';

export class Tracker {
  private constructor(
    private readonly file: WritableDisk,
    private readonly header: Header,
    private readonly tracked: { bitmap: Bitmap; marks: Marks }[],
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
    for (const { marks } of this.tracked) marks.mark(offset, Math.min(this.header.size, offset + length));
  }

  async finish(allocator: Allocator): Promise<void> {
    const { file } = this;
    const clusterSize = 1 << this.header.clusterBits;
    const pointers: { at: number; host: number }[] = [];
    for (const { bitmap, marks } of this.tracked) {
      const table = await readBitmapTable(file, bitmap, clusterSize);
      for (const [index, added] of marks.clusters) {
        const cluster = table[index]!;
        if (!cluster.host && cluster.fill) continue;
        const bits = await readBitmapCluster(file, cluster, clusterSize);
        for (let byte = 0; byte < clusterSize; byte++) bits[byte]! |= added[byte]!;
        const host = cluster.host || (await allocator.take(1))[0]! * clusterSize;
        await file.write(bits, host);
        if (!cluster.host) pointers.push({ at: bitmap.tableOffset + index * POINTER_SIZE, host });
      }
    }
    if (pointers.length > 0) await file.flush();
    for (const { at, host } of pointers) await file.write(encodePointer(host), at);
    await file.flush();
    await setFlags(
      file,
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
