// Changes to bitmaps, as parts of a draft.
import { VdmountError } from '../../../base/error.js';
import { pause } from '../../../disk/io.js';
import { Marks } from '../../../disk/marks.js';
import { printable } from '../../../base/text.js';
import {
  bitmapClusters,
  dirtyRanges,
  encodeBitmaps,
  flawOf,
  isEnabled,
  isUsableGranularity,
  readBitmaps,
  type Bitmap,
} from '../metadata/bitmaps.js';
import { writePointer } from '../metadata/entry.js';
import { withExtension, type Header } from '../metadata/header.js';
import {
  AUTOCLEAR,
  BITMAP_FLAG,
  BITMAP_LIMITS,
  BITMAP_TYPE_DIRTY,
  BITMAPS,
  EXTENSION,
  POINTER_SIZE,
} from '../layout.js';
import type { Draft } from './draft.js';

export type Ranges = AsyncIterable<[start: number, end: number]> | Iterable<[start: number, end: number]>;

const [FINEST_DEFAULT_BITS, COARSEST_DEFAULT_BITS] = [12, 16];

/** Replaces the directory. */
export async function setBitmaps(draft: Draft, bitmaps: Bitmap[]): Promise<void> {
  const directory = encodeBitmaps(bitmaps);
  if (bitmaps.length > BITMAP_LIMITS.count || directory.length > BITMAP_LIMITS.directoryBytes) {
    throw new VdmountError('ENOSPC', 'the image cannot hold more bitmaps');
  }
  const fields = { count: bitmaps.length, length: directory.length, offset: await draft.put(directory) };
  const data = bitmaps.length > 0 ? BITMAPS.write(Buffer.alloc(BITMAPS.size), fields) : undefined;
  const others = draft.header.autoclear & ~AUTOCLEAR.bitmaps;
  draft.set({
    ...withExtension(draft.header, EXTENSION.bitmaps, data),
    autoclear: data ? others | AUTOCLEAR.bitmaps : others,
  });
}

/** The bitmap with exactly the given ranges set, for a disk of the draft's size. */
export async function withRanges(draft: Draft, bitmap: Bitmap, ...sources: Ranges[]): Promise<Bitmap> {
  const { clusterSize } = draft;
  const { size } = draft.header;
  const tableEntries = bitmapClusters(draft.header, bitmap.granularityBits);
  if (tableEntries === 0 || tableEntries * clusterSize > BITMAP_LIMITS.bytes) {
    throw new VdmountError(
      'EINVAL',
      `the bitmap ${printable(bitmap.name)} would be ${tableEntries ? 'too large' : 'empty'}`,
    );
  }
  const marks = new Marks(bitmap.granularityBits, clusterSize);
  for (const ranges of sources) {
    for await (const [start, end] of ranges) {
      marks.mark(start, Math.min(size, end));
      await pause();
    }
  }
  return withMarks(draft, bitmap, marks);
}

/** The bitmap with exactly the bits of `marks`, whose pages are clusters. */
export async function withMarks(draft: Draft, bitmap: Bitmap, marks: Marks): Promise<Bitmap> {
  const tableEntries = bitmapClusters(draft.header, bitmap.granularityBits);
  const table = Buffer.alloc(tableEntries * POINTER_SIZE);
  for (const [index, bits] of marks.pages) {
    writePointer(table, index * POINTER_SIZE, { host: await draft.put(bits), copied: false });
  }
  return { ...bitmap, tableEntries, tableOffset: await draft.put(table) };
}

/** For a new bitmap, with `granularity` bytes to a bit if that is given. */
export function granularityBitsFor({ clusterBits }: Header, granularity?: number): number {
  if (granularity === undefined)
    return Math.max(FINEST_DEFAULT_BITS, Math.min(COARSEST_DEFAULT_BITS, clusterBits));
  if (isUsableGranularity(Math.log2(granularity))) return Math.log2(granularity);
  throw new VdmountError('EINVAL', 'the granularity must be a power of two from 512 to 2G');
}

/** A new bitmap: enabled, and with no bit set. */
export function newBitmap(draft: Draft, name: string, granularity?: number): Promise<Bitmap> {
  const { version } = draft.header;
  const storedName = Buffer.from(name);
  const nameLength = storedName.length;
  const refuse = (why: string): VdmountError => new VdmountError('EINVAL', why);
  if (version < 3) throw refuse('bitmaps need compat=1.1: run vdmount amend -o compat=1.1');
  if (nameLength === 0 || nameLength > BITMAP_LIMITS.name)
    throw refuse(`a bitmap's name takes 1 to ${BITMAP_LIMITS.name} bytes`);
  const granularityBits = granularityBitsFor(draft.header, granularity);
  const unplaced = { at: 0, tableOffset: 0, tableEntries: 0, extraLength: 0, extra: Buffer.alloc(0) };
  return withRanges(draft, {
    ...unplaced,
    name,
    storedName,
    nameLength,
    granularityBits,
    flags: BITMAP_FLAG.auto,
    type: BITMAP_TYPE_DIRTY,
  });
}

/** Fits the bitmaps of the image `old` to the draft's size, and has the enabled ones note a change from `changedFrom` on. */
export async function refitBitmaps(draft: Draft, old: Header, changedFrom: number): Promise<void> {
  const bitmaps = await readBitmaps(draft.file, old);
  for (const [index, bitmap] of bitmaps.entries()) {
    if (!isEnabled(bitmap) && draft.header.size === old.size) continue;
    // QEMU refuses the whole image if a bitmap that is not flagged has the wrong size.
    if (flawOf(bitmap, old)) bitmaps[index] = { ...bitmap, flags: bitmap.flags | BITMAP_FLAG.inUse };
    else {
      const changed: Ranges = isEnabled(bitmap) ? [[changedFrom, Infinity]] : [];
      bitmaps[index] = await withRanges(draft, bitmap, dirtyRanges(draft.file, old, bitmap), changed);
    }
  }
  if (bitmaps.length > 0) await setBitmaps(draft, bitmaps);
}
