// A compressed file whose blocks decode independently, read in place. Only the blocks that are read are fetched.
import { MappedDisk, type Run } from '../../disk/block-map.js';
import type { Disk } from '../../disk/disk.js';
import type { Salvage } from '../../disk/salvage.js';
import { firstWhere } from '../../base/search.js';
import { MiB } from '../../base/units.js';
import { LargeBlocks } from './large-blocks.js';
import type { Chunks, StreamDecoder } from './method.js';
import { decodeBlock } from './stream.js';
import type { Unpacking } from './unpacking.js';

/** Any read waits for its whole block, so a file with larger ones is better unpacked once. */
export const MAX_BLOCK = 256 * MiB;
export const MAX_BLOCKS = 2 ** 21;
/** Up to this size, decoded and stored, blocks share the cache in memory with those of the image formats. */
export const SMALL_BLOCK = 2 * MiB;

export interface IndexedBlock {
  at: number;
  storedLength: number;
  /** A decoder for its stored bytes, which checks them by the time it ends. */
  open(stored: Chunks): Promise<StreamDecoder>;
  /** A quicker way to decode and check it in one piece. Where that says no, `open` has the last word. */
  decodeQuickly?(stored: Buffer, into: Buffer): Promise<boolean>;
}

export interface BlockIndex {
  /** The kind of compression, for errors. */
  readonly name: string;
  readonly file: Disk;
  /** Where each block ends once decoded. */
  readonly ends: Float64Array;
  /** Nothing for a block that is known to be zeros. */
  block(number: number): IndexedBlock | undefined;
  readonly close?: () => Promise<void>;
}

export const sizeOfBlock = ({ ends }: Pick<BlockIndex, 'ends'>, number: number): number =>
  ends[number]! - (ends[number - 1] ?? 0);

/** The decoded size of the largest block that is not known to be zeros. */
export function largestBlock(index: BlockIndex): number {
  let largest = 0;
  for (let number = 0; number < index.ends.length; number++) {
    const size = sizeOfBlock(index, number);
    if (size > largest && index.block(number)) largest = size;
  }
  return largest;
}

/** The blocks must be no larger than MAX_BLOCK. */
export function indexedDisk(unpacking: Unpacking, index: BlockIndex, salvage?: Salvage): Disk {
  const { name, file, ends } = index;
  const numberAt = (offset: number): number => firstWhere(ends.length, (number) => ends[number]! > offset);
  const isSmall = (size: number, { storedLength }: IndexedBlock): boolean =>
    size <= SMALL_BLOCK && storedLength <= 2 * SMALL_BLOCK;
  const large = new LargeBlocks(
    unpacking.blocks,
    { ...index, largest: largestBlock(index), numberAt, isSmall },
    salvage,
  );

  function locate(offset: number): Run {
    const number = numberAt(offset);
    const [block, size, length] = [index.block(number), sizeOfBlock(index, number), ends[number]! - offset];
    if (!block) return { kind: 'zero', length };
    if (!isSmall(size, block)) return { kind: 'stored', length, file: large, at: offset };
    async function decode(stored: Buffer, into: Buffer): Promise<void> {
      if (!(await block!.decodeQuickly?.(stored, into))) await decodeBlock(() => block!.open([stored]), into);
    }
    const packed = { file, at: block.at, storedLength: block.storedLength, size, codec: { name, decode } };
    return { kind: 'packed', length, skip: size - length, block: packed };
  }

  const close = (): Promise<void> => large.close().finally(index.close);
  return new MappedDisk({ label: unpacking.label, size: large.size, locate, salvage, close });
}
