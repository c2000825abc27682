// A store holds the blocks that were overwritten between its copy and the next. Its list of descriptors is a
// journal, which is replayed here into a sorted table.
import { damaged, unsupported } from '../../base/error.js';
import type { Disk } from '../../disk/disk.js';
import { BLOCK, blocksOf, CHAIN, type StorePlaces } from './catalog.js';

/** For all stores of a volume: 512 GiB of blocks. */
export const MAX_DESCRIPTORS = 2 ** 25;
/** Of one store. Each takes a place in a Map. */
const MAX_SPECIAL = 2 ** 21;
/** 64 TiB, which is also Windows' limit. */
export const MAX_BLOCKS = 2 ** 32;

const DESCRIPTOR = { size: 32, original: 0, forwardsTo: 8, storedAt: 16, flags: 24, sectors: 28 };
const FLAG = { forwarder: 1, overlay: 2, unused: 4 };

/** Sectors that were written to the copy itself just after it was made. Older copies do not see them. */
export interface SectorOverlay {
  at: number;
  /** A bit for each 512 bytes of the block. */
  sectors: number;
}

export interface Store {
  /** Ascending. */
  blocks: Uint32Array;
  /** For each of those, an offset in the volume. Or, if negative, -1 less an offset in the next copy. */
  places: Float64Array;
  overlays: Map<number, SectorOverlay>;
  /** The blocks that others were moved to. */
  forwardedTo: Set<number>;
  /** How many its list has room for. */
  descriptors: number;
}

/** Descriptors in the order of the list, in typed arrays, since there may be millions. */
class Journal {
  /** Pairs of an index and a block, which sort as one 64-bit number. */
  #keys = new Uint32Array(2048);
  #places = new Float64Array(1024);
  #count = 0;

  add(block: number, place: number): void {
    if (this.#count === this.#places.length) {
      const [keys, places] = [this.#keys, this.#places];
      (this.#keys = new Uint32Array(2 * keys.length)).set(keys);
      (this.#places = new Float64Array(2 * places.length)).set(places);
    }
    this.#keys[2 * this.#count] = this.#count;
    this.#keys[2 * this.#count + 1] = block;
    this.#places[this.#count++] = place;
  }

  /** The last word on each block. */
  sorted(): Pick<Store, 'blocks' | 'places'> {
    const [keys, count] = [this.#keys, this.#count];
    new BigUint64Array(keys.buffer, 0, count).sort();
    const [blocks, places] = [new Uint32Array(count), new Float64Array(count)];
    let kept = 0;
    for (let index = 0; index < count; index++) {
      const block = keys[2 * index + 1]!;
      if (kept === 0 || blocks[kept - 1] !== block) blocks[kept++] = block;
      places[kept - 1] = this.#places[keys[2 * index]!]!;
    }
    return { blocks: blocks.subarray(0, kept), places: places.subarray(0, kept) };
  }
}

function offsetAt(list: Buffer, at: number): number {
  const offset = list.readUInt32LE(at) + list.readUInt32LE(at + 4) * 2 ** 32;
  if (offset >= MAX_BLOCKS * BLOCK) throw damaged('its list of blocks has an impossible offset');
  return offset;
}

function blockAt(list: Buffer, at: number): number {
  const block = offsetAt(list, at) / BLOCK;
  if (!Number.isInteger(block)) throw damaged('its list of blocks has an offset within a block');
  return block;
}

export async function readStore(
  disk: Disk,
  { descriptorsAt }: StorePlaces,
  mostDescriptors: number,
  signal: AbortSignal,
): Promise<Store> {
  const journal = new Journal();
  const overlays = new Map<number, SectorOverlay>();
  /** From where a block was moved to, back to where it belongs. */
  const origins = new Map<number, number>();

  function replay(list: Buffer, at: number): void {
    const flags = list.readUInt32LE(at + DESCRIPTOR.flags);
    if (flags & FLAG.unused) return;
    const written = blockAt(list, at + DESCRIPTOR.original);
    const storedAt = offsetAt(list, at + DESCRIPTOR.storedAt);
    if (flags & FLAG.overlay) {
      const overlay = overlays.get(written) ?? { at: storedAt, sectors: 0 };
      overlay.sectors |= list.readInt32LE(at + DESCRIPTOR.sectors);
      return void overlays.set(written, overlay);
    }
    if (!(flags & FLAG.forwarder) && storedAt === 0) return;
    // What is overwritten or moved there is the data of the block that was moved to it.
    const block = origins.get(written) ?? written;
    origins.delete(written);
    if (!(flags & FLAG.forwarder)) return journal.add(block, storedAt);
    const target = blockAt(list, at + DESCRIPTOR.forwardsTo);
    journal.add(block, -1 - target * BLOCK);
    origins.set(target, block);
  }

  const maxBlocks = (mostDescriptors * DESCRIPTOR.size) / BLOCK;
  const chain = { at: descriptorsAt, type: CHAIN.descriptors, what: 'its list of blocks', maxBlocks };
  if (descriptorsAt === 0) throw damaged('its store has no list of blocks');
  let descriptors = 0;
  for await (const list of blocksOf(disk, chain, signal)) {
    for (let at = 0; at < list.length; at += DESCRIPTOR.size) replay(list, at);
    descriptors += BLOCK / DESCRIPTOR.size;
    if (overlays.size + origins.size > MAX_SPECIAL)
      throw unsupported(`its store has more than ${MAX_SPECIAL} moved or patched blocks`);
  }
  return { ...journal.sorted(), overlays, forwardedTo: new Set(origins.keys()), descriptors };
}

/** A bit for each block that was free when the newest copy was made, and that is therefore not preserved. */
export async function readFreeBlocks(
  disk: Disk,
  { bitmapAt, previousBitmapAt }: StorePlaces,
  signal: AbortSignal,
): Promise<Uint8Array> {
  async function readBitmap(at: number): Promise<Buffer> {
    // The volume may have been larger once.
    const maxBlocks = 1024 + disk.size / (4 * BLOCK * BLOCK);
    const parts = [];
    for await (const part of blocksOf(
      disk,
      { at, type: CHAIN.bitmap, what: 'its bitmap', maxBlocks },
      signal,
    ))
      parts.push(part);
    return Buffer.concat(parts);
  }
  const free = await readBitmap(bitmapAt);
  if (previousBitmapAt === 0) return free;
  const before = await readBitmap(previousBitmapAt);
  for (let at = 0; at < free.length; at++) free[at]! &= before[at] ?? 0;
  return free;
}
