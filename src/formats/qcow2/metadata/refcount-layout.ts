// Refcount blocks as bytes, and the laying out of a new refcount table.
import { endianness } from 'node:os';
import { isZero } from '../../../disk/buffers.js';
import type { Disk, WritableDisk } from '../../../disk/disk.js';
import { damaged, VdmountError } from '../../../base/error.js';
import { readBytes } from '../../../disk/io.js';
import { SECTOR } from '../../../base/units.js';
import { hasReservedBits, readPointer, writePointer } from './entry.js';
import { checkTable, type Fields, type Geometry } from './header.js';
import { LIMITS, POINTER_SIZE } from '../layout.js';

/** Counts narrower than a byte fill it from its low end. */
export function getCount(block: Buffer, index: number, bits: number): number {
  if (bits === 16) return (block[2 * index]! << 8) | block[2 * index + 1]!;
  if (bits < 8) return (block[(index * bits) >>> 3]! >>> ((index * bits) & 7)) & ((1 << bits) - 1);
  return bits < 64
    ? block.readUIntBE((index * bits) / 8, bits / 8)
    : Number(block.readBigUInt64BE(index * 8));
}

/** Puts a block's counts into `counts`, as far as that goes. The block is spoiled. */
export function takeCounts(block: Buffer, bits: number, counts: Uint32Array): void {
  const length = Math.min(counts.length, (block.length * 8) / bits);
  if (bits === 16)
    return counts.set(new Uint16Array(swapIfLittleEndian(block).buffer, block.byteOffset, length));
  for (let index = 0; index < length; index++)
    counts[index] = Math.min(2 ** 32 - 1, getCount(block, index, bits));
}

/** Makes a block of `counts`, with zeros after them. */
function putCounts(block: Buffer, bits: number, counts: Uint32Array): void {
  block.fill(0);
  let all = 0;
  for (let index = 0; index < counts.length; index++) all |= counts[index]!;
  if (bits === 16 && all >>> bits === 0) {
    new Uint16Array(block.buffer, block.byteOffset, counts.length).set(counts);
    return void swapIfLittleEndian(block);
  }
  for (let index = 0; index < counts.length; index++) setCount(block, index, bits, counts[index]!);
}

function swapIfLittleEndian(block: Buffer): Buffer {
  return endianness() === 'LE' ? block.swap16() : block;
}

/** The first index from `from` on whose count is zero, or -1. A large file has millions of counts to pass. */
export function nextFree(block: Buffer, from: number, bits: number): number {
  const { buffer, byteOffset, length } = block;
  // Zero is the same in either byte order.
  if (bits === 16) return new Uint16Array(buffer, byteOffset, length / 2).indexOf(0, from);
  for (let index = from; index < (length * 8) / bits; index++)
    if (getCount(block, index, bits) === 0) return index;
  return -1;
}

/** How many counts from `from` on are zero, up to `most`. */
export function countFree(block: Buffer, from: number, most: number, bits: number): number {
  if (isZero(block, Math.floor((from * bits) / 8), Math.ceil(((from + most) * bits) / 8))) return most;
  let count = 0;
  while (count < most && getCount(block, from + count, bits) === 0) count++;
  return count;
}

/** Sets `count` counts from `from` on to 1. */
export function fillOnes(block: Buffer, from: number, count: number, bits: number): void {
  if (bits === 16) block.fill('0001', 2 * from, 2 * (from + count), 'hex');
  else for (let index = from; index < from + count; index++) setCount(block, index, bits, 1);
}

export function setCount(block: Buffer, index: number, bits: number, count: number): void {
  if (bits < 32 && count >>> bits)
    throw new VdmountError('EOVERFLOW', `a refcount does not fit the image's ${bits} bits`);
  if (bits === 16) {
    block[2 * index] = count >>> 8;
    block[2 * index + 1] = count;
  } else if (bits === 64) block.writeBigUInt64BE(BigInt(count), index * 8);
  else if (bits >= 8) block.writeUIntBE(count, (index * bits) / 8, bits / 8);
  else block[(index * bits) >>> 3]! ^= (getCount(block, index, bits) ^ count) << ((index * bits) & 7);
}

export interface RefTable extends Pick<Fields, 'refTableOffset' | 'refTableClusters'> {
  /** The offset of each refcount block, or 0, for every slot of the table. */
  blocks: number[];
}

export async function readRefTable(file: Disk, header: Fields): Promise<RefTable> {
  const { refTableOffset, refTableClusters } = header;
  const clusterSize = 1 << header.clusterBits;
  const [what, length] = ['the refcount table', refTableClusters * clusterSize];
  if (length === 0) throw damaged(`${what} is missing`);
  checkTable(what, refTableOffset, length, LIMITS.refTableBytes, clusterSize);
  const bytes = await readBytes(file, refTableOffset, length, what);
  const blocks = new Array<number>(length / POINTER_SIZE).fill(0);
  // Nearly all of it is empty as a rule, and the guest's first write waits for this.
  for (let start = 0; start < length; start += SECTOR) {
    if (isZero(bytes, start, start + SECTOR)) continue;
    for (let at = start; at < start + SECTOR; at += POINTER_SIZE) {
      // Unlike in other tables the top bits belong to the offset, but no file is that long.
      if (hasReservedBits(bytes, at)) throw damaged(`${what} has an impossible entry`);
      blocks[at / POINTER_SIZE] = readPointer(bytes, at).host;
    }
  }
  return { refTableOffset, refTableClusters, blocks };
}

export interface RefTablePlan {
  /** Slots that are taken over as they are. New blocks count the clusters after those. */
  kept: number[];
  /** The first of the free clusters that the new blocks and table go into. */
  start: number;
  /** No cluster from here on is in use. */
  end: number;
  /** By cluster, and 0 past its end. */
  counts: Uint32Array;
}

/** How many clusters the new blocks and the table take. They have to count themselves too. */
export function sizeRefTable(
  { kept, start, end }: Omit<RefTablePlan, 'counts'>,
  { clusterSize, perRefBlock }: Geometry,
): { newBlocks: number; tableClusters: number } {
  const mostSlots = LIMITS.refTableBytes / POINTER_SIZE;
  for (let newBlocks = 0, tableClusters = 1; ;) {
    const slots = Math.ceil(Math.max(end, start + newBlocks + tableClusters) / perRefBlock);
    if (slots > mostSlots)
      throw new VdmountError('EFBIG', 'the file has reached the largest size that its refcounts allow');
    // A table that grows doubles, so that it does so seldom.
    const room = Math.max(slots, Math.min(mostSlots, 2 * kept.length));
    const needed = {
      newBlocks: slots - kept.length,
      tableClusters: Math.ceil((room * POINTER_SIZE) / clusterSize),
    };
    if (needed.newBlocks === newBlocks && needed.tableClusters === tableClusters) return needed;
    ({ newBlocks, tableClusters } = needed);
  }
}

/** Writes new blocks and a new table. Nothing refers to them until the header does. */
export async function writeRefTable(
  file: WritableDisk,
  geometry: Geometry,
  plan: RefTablePlan,
): Promise<RefTable> {
  const { clusterSize, perRefBlock, refcountBits } = geometry;
  const { newBlocks, tableClusters } = sizeRefTable(plan, geometry);
  const { start, end, counts } = plan;
  const ownEnd = start + newBlocks + tableClusters;
  const blocks = [...plan.kept];
  const block = Buffer.alloc(clusterSize);
  for (let place = start; place < start + newBlocks; place++) {
    const first = blocks.length * perRefBlock;
    putCounts(
      block,
      refcountBits,
      counts.subarray(first, Math.max(first, Math.min(end, first + perRefBlock))),
    );
    const own = Math.max(first, start);
    const owned = Math.min(first + perRefBlock, ownEnd) - own;
    if (owned > 0) fillOnes(block, own - first, owned, refcountBits);
    await file.write(block, place * clusterSize);
    blocks.push(place * clusterSize);
  }
  const table = Buffer.alloc(tableClusters * clusterSize);
  blocks.forEach((host, slot) => writePointer(table, slot * POINTER_SIZE, { host, copied: false }));
  while (blocks.length < table.length / POINTER_SIZE) blocks.push(0);
  const refTableOffset = (start + newBlocks) * clusterSize;
  await file.write(table, refTableOffset);
  return { refTableOffset, refTableClusters: tableClusters, blocks };
}
