// Flat tables and bitmaps in an image's file, read a page at a time.
import type { Disk } from './disk.js';
import { damaged } from '../base/error.js';
import { readBytes } from './io.js';
import { TableCache } from './table-cache.js';
import { KiB } from '../base/units.js';

const PAGE = 32 * KiB;

export interface PagedTable {
  /** Calls `use` with the page that holds byte `position` of the table, at once if it is cached. */
  with<R>(position: number, use: (page: Buffer, at: number) => R | Promise<R>): R | Promise<R>;
  clear(): void;
}

/** `what` names the table in errors. */
export function pagedTable(file: Disk, start: number, length: number, what: string): PagedTable {
  if (start + length > file.size) {
    throw damaged(`${what} lies past the end of the file, which may be truncated`);
  }
  const pages = new TableCache((page) =>
    readBytes(file, start + page * PAGE, Math.min(PAGE, length - page * PAGE), what),
  );
  return {
    with: (position, use) => pages.with(Math.floor(position / PAGE), (page) => use(page, position % PAGE)),
    clear: () => pages.clear(),
  };
}

/** How many entries from `at` on equal the first: at least 1, at most `most`. `width` is a multiple of 4. */
export function equalEntries(page: Buffer, at: number, width: number, most: number): number {
  const end = Math.min(page.length, at + most * width);
  let next = at + width;
  while (next < end && page.readInt32LE(next) === page.readInt32LE(next - width)) next += 4;
  return Math.floor((next - at) / width);
}

/** Bit `first` of a bitmap, and how many bits from there on equal it: at least 1, at most `most`. */
export function equalBits(
  bitmap: Buffer,
  first: number,
  most: number,
  order: 'high bit first' | 'low bit first',
): { set: boolean; count: number } {
  const flip = order === 'high bit first' ? 7 : 0;
  const bit = (index: number): number => (bitmap[index >>> 3]! >>> ((index & 7) ^ flip)) & 1;
  const value = bit(first);
  const end = Math.min(bitmap.length * 8, first + most);
  let next = first + 1;
  while (next < end && bit(next) === value) next += bitmap[next >>> 3] === value * 0xff ? 8 - (next & 7) : 1;
  return { set: value === 1, count: Math.min(next, end) - first };
}
