// The file of an image that is being written, for a reader of its header, snapshots and bitmaps. Those are kept in
// memory as they were at one moment, and the bitmaps are shown as if the writer had been closed then.
import { allData, type Disk } from '../../../disk/disk.js';
import { readBytes } from '../../../disk/io.js';
import type { Marks } from '../../../disk/marks.js';
import { alignUp } from '../../../base/units.js';
import { setBitmaps, withMarks } from '../edit/bitmaps.js';
import type { Draft } from '../edit/draft.js';
import { bitmapDirectory, type Bitmap } from '../metadata/bitmaps.js';
import { encodeHeader, type Header } from '../metadata/header.js';
import { readSnapshots } from '../metadata/snapshots.js';

/** Only the bitmaps that have `bits` may have their bits read. */
export async function catalogOf(
  file: Disk,
  header: Header,
  bitmaps: { bitmap: Bitmap; bits?: Marks }[],
): Promise<Disk> {
  const clusterSize = 1 << header.clusterBits;
  const { length } = await readSnapshots(file, header);
  /** What is shown in place of the file's bytes, by its offset. */
  const kept = new Map([
    [header.snapshotsOffset, await readBytes(file, header.snapshotsOffset, length, 'the snapshot table')],
  ]);
  let size = alignUp(file.size, clusterSize);
  const draft: Draft = {
    file,
    clusterSize,
    header,
    async put(bytes) {
      const offset = size;
      kept.set(offset, bytes);
      size += alignUp(bytes.length, clusterSize);
      return offset;
    },
    set: (changes) => void (draft.header = { ...draft.header, ...changes }),
  };
  const shown: Bitmap[] = [];
  for (const { bitmap, bits } of bitmaps) shown.push(bits ? await withMarks(draft, bitmap, bits) : bitmap);
  if (bitmapDirectory(header)) await setBitmaps(draft, shown);
  kept.set(0, Buffer.concat([encodeHeader(draft.header)], clusterSize));

  return {
    size,
    async read(into, offset) {
      for (const [start, bytes] of kept) {
        if (offset >= start && offset + into.length <= start + bytes.length)
          return void bytes.copy(into, 0, offset - start);
      }
      await file.read(into, offset);
    },
    extents: allData,
    close: async () => {},
  };
}
