// Table entries, decoded. A plain cluster is treated as one with a single subcluster.
import { damaged } from '../../../base/error.js';
import { SECTOR } from '../../../base/units.js';
import type { Geometry } from './header.js';
import { HIGH, LOW, POINTER_SIZE } from '../layout.js';

const HALF = 2 ** 32;

export interface Pointer {
  readonly host: number;
  /** Nothing else refers to the cluster, so it may be written in place. */
  readonly copied: boolean;
}

export interface L2Entry extends Pointer {
  /** How many bytes at `host` hold the compressed cluster, or 0. */
  readonly packed: number;
  /** A bit for each subcluster that is stored at `host`. */
  readonly stored: number;
  /** A bit for each subcluster that reads as zeros. */
  readonly zero: number;
}

export const UNMAPPED: L2Entry = { host: 0, copied: false, packed: 0, stored: 0, zero: 0 };

/** Bits `from` to `to`, exclusive, as a 32-bit integer. */
export function bitRange(from: number, to: number): number {
  return (-1 >>> (32 - (to - from))) << from;
}

export function zeroEntry({ subclusters }: Geometry): L2Entry {
  return { ...UNMAPPED, zero: bitRange(0, subclusters) };
}

export function readPointer(table: Buffer, at: number): Pointer {
  const high = table.readUInt32BE(at);
  const low = table.readUInt32BE(at + 4);
  return { host: (high & HIGH.offset) * HALF + low - (low & LOW.flags), copied: high >= HIGH.copied };
}

export function writePointer(table: Buffer, at: number, { host, copied }: Pointer, flags = 0): Buffer {
  table.writeUInt32BE(Math.floor(host / HALF) + (copied ? HIGH.copied : 0), at);
  table.writeUInt32BE((host % HALF) + flags, at + 4);
  return table;
}

/** One table entry that points to `host`, with no flag set. */
export function encodePointer(host: number): Buffer {
  return writePointer(Buffer.alloc(POINTER_SIZE), 0, { host, copied: false });
}

/** Whether an entry that holds an offset has a bit set beside it, other than the flags that it may have. */
export function hasReservedBits(table: Buffer, at: number, { high = 0, low = 0 } = {}): boolean {
  return Boolean(
    table.readUInt32BE(at) & ~(HIGH.offset | high) || table.readUInt32BE(at + 4) & LOW.flags & ~low,
  );
}

/** How many bits of a compressed entry's high half belong to the offset. The count of sectors follows. */
function packedOffsetBits(clusterSize: number): number {
  return 62 - (31 - Math.clz32(clusterSize) - 8) - 32;
}

/** Throws on an entry that cannot be followed. */
export function readEntry(table: Buffer, at: number, geometry: Geometry): L2Entry {
  const { clusterSize, subclusters, external } = geometry;
  const high = table.readUInt32BE(at);
  const low = table.readUInt32BE(at + 4);
  if (high & HIGH.compressed) {
    if (external) throw damaged('an image with a data file has a compressed cluster');
    const bits = packedOffsetBits(clusterSize);
    const host = (high & bitRange(0, bits)) * HALF + low;
    const sectors = ((high & (HIGH.compressed - 1)) >>> bits) + 1;
    return { host, copied: false, packed: sectors * SECTOR - (host % SECTOR), stored: 0, zero: 0 };
  }
  const { host, copied } = readPointer(table, at);
  if (host % clusterSize !== 0) throw damaged(`an L2 entry has the unaligned offset ${host}`);
  // In a data file, offset 0 is a real place.
  const placed = host !== 0 || (external && copied);
  if (subclusters === 1) {
    const zero = low & LOW.zero;
    if (zero && !geometry.zeroFlag) throw damaged('a version 2 image has a zero cluster');
    return { host, copied: copied && placed, packed: 0, stored: placed && !zero ? 1 : 0, zero };
  }
  const zero = table.readInt32BE(at + POINTER_SIZE);
  const stored = table.readInt32BE(at + POINTER_SIZE + 4);
  if (zero & stored || (stored && !placed)) throw damaged('an L2 entry has an impossible subcluster bitmap');
  return { host, copied: copied && placed, packed: 0, stored, zero };
}

/**
 * How many of the entries from `at` on, up to `most`, carry on as the first does: with its flags and subclusters,
 * and in the next cluster of the file if it has one. Quicker than decoding each. The first must not be compressed.
 */
export function countAlike(
  table: Buffer,
  at: number,
  most: number,
  { clusterSize, entrySize }: Geometry,
): number {
  const words = viewOf(table);
  // Signed, since V8 would allocate for numbers past 2^31.
  const high = words.getInt32(at);
  const low = words.getInt32(at + 4);
  const zero = words.getInt32(at + entrySize - 8);
  const stored = words.getInt32(at + entrySize - 4);
  const step = high & HIGH.offset || low & ~LOW.flags ? clusterSize : 0;
  const beforeCarry = step ? Math.ceil((HALF - (low >>> 0)) / step) : most;
  const end = Math.min(table.length, at + Math.min(most, beforeCarry) * entrySize) | 0;
  let next = at + entrySize;
  for (let expected = (low + step) | 0; next < end; next += entrySize, expected = (expected + step) | 0) {
    if (words.getInt32(next + 4) !== expected || words.getInt32(next) !== high) break;
    if (
      entrySize > POINTER_SIZE &&
      (words.getInt32(next + 8) !== zero || words.getInt32(next + 12) !== stored)
    )
      break;
  }
  return (next - at) / entrySize;
}

function viewOf({ buffer, byteOffset, length }: Buffer): DataView {
  return new DataView(buffer, byteOffset, length);
}

export function writeEntry(
  table: Buffer,
  at: number,
  entry: L2Entry,
  { clusterSize, subclusters }: Geometry,
): void {
  const { host, packed } = entry;
  writePointer(table, at, entry, subclusters === 1 ? entry.zero : 0);
  if (packed) {
    const sectors = Math.ceil(((host % SECTOR) + packed) / SECTOR);
    const count = (sectors - 1) * 2 ** packedOffsetBits(clusterSize);
    table.writeUInt32BE(HIGH.compressed + count + Math.floor(host / HALF), at);
  }
  if (subclusters === 1) return;
  table.writeInt32BE(entry.zero, at + POINTER_SIZE);
  table.writeInt32BE(entry.stored, at + POINTER_SIZE + 4);
}

/** The numbers of the clusters that a range of the file touches. */
export function clustersIn(offset: number, length: number, clusterSize: number): number[] {
  const first = Math.floor(offset / clusterSize);
  const count = length === 0 ? 0 : Math.ceil((offset + length) / clusterSize) - first;
  return Array.from({ length: count }, (_, index) => first + index);
}

/** The clusters of the image file that an entry holds a reference to. */
export function clustersOf({ host, packed }: L2Entry, { clusterSize, external }: Geometry): number[] {
  if (packed) return clustersIn(host, packed, clusterSize);
  return host === 0 || external ? [] : [host / clusterSize];
}
