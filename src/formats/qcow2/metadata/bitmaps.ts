// Persistent dirty bitmaps: their directory, and their bits. The first bit of a byte is its lowest.
import type { Disk } from '../../../disk/disk.js';
import { damaged, unsupported, VdmountError } from '../../../base/error.js';
import { readBytes } from '../../../disk/io.js';
import { Marks } from '../../../disk/marks.js';
import type { RecordOf } from '../../../base/struct.js';
import { printable } from '../../../base/text.js';
import { alignUp } from '../../../base/units.js';
import { hasReservedBits, readPointer } from './entry.js';
import { checkTable, extensionOf, type Header } from './header.js';
import {
  AUTOCLEAR,
  BITMAP,
  BITMAP_ALL_ONES,
  BITMAP_FLAG,
  BITMAP_LIMITS,
  BITMAP_TYPE_DIRTY,
  BITMAPS,
  EXTENSION,
  POINTER_SIZE,
} from '../layout.js';

export interface Bitmap extends RecordOf<typeof BITMAP> {
  name: string;
  /** What is written back, since a name need not be UTF-8. */
  storedName: Buffer;
  extra: Buffer;
  /** Where its directory entry is in the file. */
  at: number;
}

/** Where a cluster of a bitmap is, or else what all its bytes are. */
export type BitmapCluster = { host: number; fill: 0 | 0xff };

/** Nothing if there is no directory, or if a program that knows no bitmaps has written the image since. */
export function bitmapDirectory(header: Header): RecordOf<typeof BITMAPS> | undefined {
  const data = header.autoclear & AUTOCLEAR.bitmaps ? extensionOf(header, EXTENSION.bitmaps) : undefined;
  return data && BITMAPS.read(data);
}

/** How many clusters a bitmap of the whole disk takes. Its table has as many entries. */
export function bitmapClusters({ size, clusterBits }: Header, granularityBits: number): number {
  return Math.ceil(size / 2 ** (granularityBits + clusterBits) / 8);
}

export function isUsableGranularity(bits: number): boolean {
  return (
    Number.isInteger(bits) &&
    bits >= BITMAP_LIMITS.minGranularityBits &&
    bits <= BITMAP_LIMITS.maxGranularityBits
  );
}

export async function readBitmaps(file: Disk, header: Header): Promise<Bitmap[]> {
  const directory = bitmapDirectory(header);
  if (!directory) return [];
  const clusterSize = 1 << header.clusterBits;
  const what = 'the bitmap directory';
  if (directory.count > BITMAP_LIMITS.count) throw damaged(`${what} has too many entries`);
  checkTable(what, directory.offset, directory.length, BITMAP_LIMITS.directoryBytes, clusterSize);
  const bytes = await readBytes(file, directory.offset, directory.length, what);
  const bitmaps: Bitmap[] = [];
  let at = 0;
  while (bitmaps.length < directory.count) {
    const record = BITMAP.read(bytes, at);
    const { granularityBits, tableOffset, tableEntries } = record;
    const nameAt = at + BITMAP.size + record.extraLength;
    const end = nameAt + record.nameLength;
    if (end > bytes.length || end === nameAt) throw damaged(`${what} is damaged`);
    if (!isUsableGranularity(granularityBits))
      throw unsupported(`a bitmap has the granularity 2^${granularityBits}, outside 512 to 2G`);
    const mostEntries = BITMAP_LIMITS.bytes / clusterSize;
    checkTable(
      'a bitmap table',
      tableOffset,
      tableEntries * POINTER_SIZE,
      mostEntries * POINTER_SIZE,
      clusterSize,
    );
    const extra = bytes.subarray(at + BITMAP.size, nameAt);
    const storedName = bytes.subarray(nameAt, end);
    bitmaps.push({ ...record, extra, storedName, name: storedName.toString(), at: directory.offset + at });
    at = alignUp(end, 8);
  }
  // An entry that the count leaves out would miss our writes, and its clusters would look free.
  if (at === 0 || at !== bytes.length) throw damaged(`${what} and its count of entries disagree`);
  return bitmaps;
}

export function encodeBitmaps(bitmaps: Bitmap[]): Buffer {
  return Buffer.concat(
    bitmaps.map((bitmap) => {
      const { extra, storedName } = bitmap;
      const head = BITMAP.write(Buffer.alloc(BITMAP.size), {
        ...bitmap,
        // Bit operations leave the top flag as a sign.
        flags: bitmap.flags >>> 0,
        nameLength: storedName.length,
        extraLength: extra.length,
      });
      return Buffer.concat(
        [head, extra, storedName],
        alignUp(head.length + extra.length + storedName.length, 8),
      );
    }),
  );
}

export function isEnabled({ flags }: Bitmap): boolean {
  return (flags & BITMAP_FLAG.auto) !== 0;
}

/** Why the bitmap's bits cannot be trusted or changed, if so. */
export function flawOf(
  { flags, type, extra, tableEntries, granularityBits }: Bitmap,
  header: Header,
): string | undefined {
  if (flags & BITMAP_FLAG.inUse)
    return 'it was in use when a writer was cut off, so it may have missed changes';
  const known = BITMAP_FLAG.auto | BITMAP_FLAG.extraCompatible;
  if (
    type !== BITMAP_TYPE_DIRTY ||
    flags & ~known ||
    (extra.length > 0 && !(flags & BITMAP_FLAG.extraCompatible))
  ) {
    return 'it is of a kind that vdmount does not know';
  }
  return tableEntries === bitmapClusters(header, granularityBits)
    ? undefined
    : 'it is not the size of the disk';
}

/** Finds a bitmap by name. With `header`, it must be sound too. */
export function findBitmap(bitmaps: Bitmap[], name: string, header?: Header): Bitmap {
  const bitmap = bitmaps.find((candidate) => candidate.name === name);
  if (!bitmap) throw new VdmountError('ENOENT', `there is no bitmap ${printable(name)}`);
  const flaw = header && flawOf(bitmap, header);
  if (!flaw) return bitmap;
  throw new VdmountError(
    'EINVAL',
    `the bitmap ${printable(name)} cannot be used: ${flaw}; remove it and add it again`,
  );
}

export async function readBitmapTable(
  file: Disk,
  { tableOffset, tableEntries }: Bitmap,
  clusterSize: number,
): Promise<BitmapCluster[]> {
  const table = await readBytes(file, tableOffset, tableEntries * POINTER_SIZE, 'a bitmap table');
  return Array.from({ length: tableEntries }, (_, index) => {
    const at = index * POINTER_SIZE;
    const { host } = readPointer(table, at);
    if (host % clusterSize !== 0 || hasReservedBits(table, at, { low: host ? 0 : BITMAP_ALL_ONES }))
      throw damaged('a bitmap table has an impossible entry');
    return { host, fill: table[at + POINTER_SIZE - 1]! & BITMAP_ALL_ONES ? 0xff : 0 };
  });
}

export async function readBitmapCluster(
  file: Disk,
  { host, fill }: BitmapCluster,
  clusterSize: number,
): Promise<Buffer> {
  return host ? readBytes(file, host, clusterSize, 'a bitmap') : Buffer.alloc(clusterSize, fill);
}

/** The stored bits for a range of the disk, with those that `unsaved` has there. The bitmap must be sound. */
export async function readMarks(
  file: Disk,
  header: Header,
  bitmap: Bitmap,
  { start, end, unsaved }: { start: number; end: number; unsaved?: Marks },
): Promise<Marks> {
  const clusterSize = 1 << header.clusterBits;
  const span = clusterSize * 8 * 2 ** bitmap.granularityBits;
  const marks = new Marks(bitmap.granularityBits, clusterSize);
  const table = await readBitmapTable(file, bitmap, clusterSize);
  for (let index = Math.floor(start / span); index * span < end; index++) {
    const [cluster, added] = [table[index]!, unsaved?.pages.get(index)];
    if (cluster.host || cluster.fill)
      marks.pages.set(index, await readBitmapCluster(file, cluster, clusterSize));
    if (added) marks.addPage(index, added);
  }
  return marks;
}

/** The byte ranges of the disk whose bits are set, in order. The bitmap must be sound. */
export async function* dirtyRanges(
  file: Disk,
  header: Header,
  bitmap: Bitmap,
): AsyncIterable<[start: number, end: number]> {
  const clusterSize = 1 << header.clusterBits;
  const granularity = 2 ** bitmap.granularityBits;
  let start = -1;
  for (const [index, cluster] of (await readBitmapTable(file, bitmap, clusterSize)).entries()) {
    if (!cluster.host && cluster.fill === (start < 0 ? 0 : 0xff)) continue;
    const bits = await readBitmapCluster(file, cluster, clusterSize);
    for (let byte = 0; byte < clusterSize; byte++) {
      if (bits[byte] === (start < 0 ? 0 : 0xff)) continue;
      for (let bit = 0; bit < 8; bit++) {
        const offset = ((index * clusterSize + byte) * 8 + bit) * granularity;
        if (offset >= header.size || Boolean((bits[byte]! >> bit) & 1) === start >= 0) continue;
        if (start >= 0) yield [start, offset];
        start = start < 0 ? offset : -1;
      }
    }
  }
  if (start >= 0) yield [start, header.size];
}
