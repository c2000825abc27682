// The data area of a writable VDI view: a row of slots, one block long each, that behaves as a plain file.
//
// The guest's disk never moves. Block n is always at its own offset there, and holds the bytes of the slot
// that the map gives it, or zeros if it is free. A slot is read and written through the blocks that own it;
// one that has no owner is kept by `LooseSlots`. Two rules make a kill safe:
//
// 1. A block that gets a new slot is written only where that slot's bytes differ from its own. A hypervisor
//    copies a block before it moves it, so a move writes nothing.
// 2. Truncation never changes a block. VirtualBox does not wait for its map writes before it truncates, so
//    the slot of a block that is about to move may go first.
//
// Reads and ordinary writes take no lock, since any of them may be waiting for a server. All else runs in turn, and keeps
// every slot readable at each step. Where that takes bytes from under a slot, it waits for those running on that slot.
import { Mutex } from 'async-mutex';
import { isZero, withBuffer } from '../../../disk/buffers.js';
import { pieced, type Piece } from '../../../disk/compose.js';
import type { Extent, FileRange, ResizableDisk, WritableDisk } from '../../../disk/disk.js';
import { VdmountError } from '../../../base/error.js';
import { knownZero } from '../../../disk/io.js';
import { isOverQuota, type Quota } from '../../../disk/quota.js';
import { WriteGate } from '../../../disk/write-gate.js';
import { KiB } from '../../../base/units.js';
import { BLOCK_SIZE, ENTRY_SIZE } from '../../../formats/vdi/layout.js';
import { isSlot, type BlockMap } from './block-map.js';
import { LooseSlots } from './loose-slots.js';

/** Blocks are compared and written in pieces of an overlay's usual cluster, so that zeros take no space. */
const CLUSTER = 64 * KiB;
/** A block is overwritten with a copy before it is freed, and an overlay reuses that space only after a flush. */
const FREED_PER_FLUSH = 16;

/** The part of a range that lies in one block or slot, and how much of the range comes before it. */
type Step = [index: number, skip: number, length: number, done: number];

function* steps(offset: number, length: number): Iterable<Step> {
  for (let done = 0; done < length;) {
    const skip = (offset + done) % BLOCK_SIZE;
    const take = Math.min(BLOCK_SIZE - skip, length - done);
    yield [Math.floor((offset + done) / BLOCK_SIZE), skip, take, done];
    done += take;
  }
}

function put(disk: WritableDisk, offset: number, length: number, data?: Buffer): Promise<void> {
  return data ? disk.write(data, offset) : disk.zero(offset, length);
}

export class Slots implements ResizableDisk {
  /** Changes as soon as a resize is asked for, since whatever is asked next runs after it. */
  size: number;
  /** The size as of the last resize that has run. */
  #end: number;
  /** A block whose entry has changed and whose bytes have yet to follow, if only because that failed. */
  #unsettled?: number;
  /** How many blocks with data have been freed since the last flush. */
  #freed = 0;
  readonly #loose: LooseSlots;
  readonly #bytes: WritableDisk;
  /** The sizes that have been asked for, and whose turn has not ended. */
  readonly #coming: number[] = [];
  readonly #ordinary = new WriteGate();
  readonly #turn = new Mutex();

  /** `blocks` is the guest's disk, in whole blocks. */
  constructor(
    private readonly blocks: WritableDisk,
    private readonly map: BlockMap,
    quota?: Quota,
  ) {
    this.size = this.#end = (map.blocks + map.fillers) * BLOCK_SIZE;
    this.#loose = new LooseSlots(blocks, (slot) => this.#drained(slot), quota);
    this.#bytes = pieced(Infinity, [blocks], (offset) => this.#locate(offset)) as WritableDisk;
  }

  read(into: Buffer, offset: number): Promise<void> {
    const [end, read] = [offset + into.length, (): Promise<void> => this.#bytes.read(into, offset)];
    return this.#isClearOfResizing(end)
      ? this.#ordinary.pass(offset, end, read)
      : this.#turn.runExclusive(read);
  }

  findInFiles(offset: number, length: number, into: FileRange[]): boolean {
    return this.#isClearOfResizing(offset + length) && this.#bytes.findInFiles!(offset, length, into);
  }

  extents(offset: number, length: number): AsyncIterable<Extent> {
    return this.#bytes.extents(offset, length);
  }

  write(data: Buffer, offset: number): Promise<void> {
    return this.#change(offset, data.length, data);
  }

  zero(offset: number, length: number): Promise<void> {
    return this.#change(offset, length);
  }

  async resize(size: number): Promise<void> {
    this.size = size;
    this.#coming.push(size);
    try {
      await this.#exclusive(async () => {
        if (size > this.#end) await this.#changeSlots(this.#end, size - this.#end);
        else await this.#loose.forgetFrom(Math.ceil(size / BLOCK_SIZE));
        this.#end = size;
      });
    } catch (error) {
      if (this.size === size) this.size = this.#end;
      throw error;
    } finally {
      this.#coming.shift();
    }
  }

  async flush(): Promise<void> {
    if (this.#unsettled !== undefined && !this.#turn.isLocked()) await this.#exclusive(async () => {});
    await this.#flushBlocks();
  }

  close(): Promise<void> {
    return this.#loose.forgetFrom(0);
  }

  /** Carries out a write to the map's bytes. */
  writeMap(data: Buffer, offset: number): Promise<void> {
    return this.#exclusive(async () => {
      const { first, bytes } = this.map.entriesAround(offset, data.length);
      data.copy(bytes, offset % ENTRY_SIZE);
      for (let at = 0; at < bytes.length; at += ENTRY_SIZE) {
        const [block, entry] = [first + at / ENTRY_SIZE, bytes.readUInt32LE(at)];
        if (entry !== this.map.entryOf(block)) await this.#remap(block, entry);
      }
    });
  }

  /** Writes `data`, or zeros, by the guest's offset. Only the hypervisor can give a free block a slot. */
  async changeBlocks(offset: number, length: number, data?: Buffer): Promise<void> {
    if (this.map.untouched)
      return this.#ordinary.pass(offset, offset + length, () => put(this.blocks, offset, length, data));
    await this.#exclusive(async () => {
      const stored: Parameters<typeof this.changeBlocks>[] = [];
      for (const [block, skip, take, done] of steps(offset, length)) {
        const [entry, part] = [this.map.entryOf(block), data?.subarray(done, done + take)];
        if (isSlot(entry)) stored.push([entry * BLOCK_SIZE + skip, take, part]);
        else if (part && !isZero(part)) {
          const reason =
            'this part of the disk was discarded through the VDI file; mount again to write to it here';
          throw new VdmountError('EBUSY', reason);
        }
      }
      for (const change of stored) await this.#changeSlots(...change);
    });
  }

  #exclusive(work: () => Promise<void>): Promise<void> {
    return this.#turn.runExclusive(async () => {
      await this.#settle();
      await work();
    });
  }

  /** Waits for the reads and ordinary writes that are running on a slot now. */
  async #drained(slot: number): Promise<void> {
    const start = slot * BLOCK_SIZE;
    const there = [...this.#ordinary.running].filter(
      (other) => other.start < start + BLOCK_SIZE && start < other.end,
    );
    await Promise.all(there.map(({ ended }) => ended));
  }

  #isClearOfResizing(end: number): boolean {
    return end <= this.#end && this.#coming.every((size) => end <= size);
  }

  #locate(offset: number): Piece {
    const [slot, skip] = [Math.floor(offset / BLOCK_SIZE), offset % BLOCK_SIZE];
    const block = this.map.ownerOf(slot);
    if (block !== undefined) {
      const length = this.map.runFrom(slot) * BLOCK_SIZE - skip;
      return { disk: this.blocks, at: block * BLOCK_SIZE + skip, length };
    }
    const { disk, at } = this.#loose.locate(slot);
    const slots = this.#loose.isEmpty ? this.map.runFrom(slot) : 1;
    return { disk, at: at + skip, length: slots * BLOCK_SIZE - skip };
  }

  /** Whether each slot in the range has one owner, whose bytes nothing else shows. */
  #isOneToOne(offset: number, length: number): boolean {
    if (this.map.untouched) return offset + length <= this.blocks.size;
    for (const [slot] of steps(offset, length)) {
      const owners = this.map.ownersOf(slot);
      if (owners.length !== 1 || this.#loose.isMirrored(owners[0]!)) return false;
      if (this.#unsettled !== undefined && this.map.entryOf(this.#unsettled) === slot) return false;
    }
    return true;
  }

  #change(offset: number, length: number, data?: Buffer): Promise<void> {
    const end = offset + length;
    if (this.#isClearOfResizing(end) && this.#isOneToOne(offset, length))
      return this.#ordinary.pass(offset, end, () => put(this.#bytes, offset, length, data));
    return this.#exclusive(async () => {
      if (end > this.#end) throw new VdmountError('EIO', 'the VDI file could not grow');
      await this.#changeSlots(offset, length, data);
    });
  }

  async #changeSlots(offset: number, length: number, data?: Buffer): Promise<void> {
    for (const [slot, skip, take, done] of steps(offset, length)) {
      const [owners, part] = [this.map.ownersOf(slot), data?.subarray(done, done + take)];
      if (owners.length === 0) await this.#loose.change(slot, skip, take, part);
      for (const block of owners) {
        await this.#loose.beforeChange(block);
        await put(this.blocks, block * BLOCK_SIZE + skip, take, part);
      }
    }
  }

  async #remap(block: number, entry: number): Promise<void> {
    if (block >= this.map.blocks) return this.map.setEntry(block, entry);
    const old = this.map.entryOf(block);
    const leavesLoose = isSlot(old) && old * BLOCK_SIZE < this.#end && this.map.ownersOf(old).length === 1;
    if (leavesLoose) await this.#loose.mirror(old, block);
    await this.#enter(block, entry).catch(async (error: unknown) => {
      if (!isOverQuota(error)) throw error;
      // Left unsettled, the block would hold up the very trims that make room for it. So its entry is taken back.
      if (isSlot(entry)) this.map.occupy(block);
      await this.#enter(block, old);
      throw error;
    });
  }

  async #enter(block: number, entry: number): Promise<void> {
    const old = this.map.entryOf(block);
    this.map.setEntry(block, entry);
    this.#unsettled = block;
    await Promise.all([old, entry].map((slot) => this.#drained(slot)));
    await this.#settle();
  }

  /** Brings the unsettled block's bytes in line with its entry. Until then its slot does not depend on it. */
  async #settle(): Promise<void> {
    const block = this.#unsettled;
    if (block === undefined) return;
    const entry = this.map.entryOf(block);
    if (isSlot(entry)) {
      await this.#copyDifferences(entry, block);
      this.map.occupy(block);
    } else {
      await this.#clear(block);
    }
    this.#unsettled = undefined;
    await this.#loose.forget(entry);
  }

  async #clear(block: number): Promise<void> {
    await this.#loose.beforeChange(block);
    if (await knownZero(this.blocks, block * BLOCK_SIZE, BLOCK_SIZE)) return;
    await this.blocks.zero(block * BLOCK_SIZE, BLOCK_SIZE);
    if (++this.#freed >= FREED_PER_FLUSH) await this.#flushBlocks();
  }

  #flushBlocks(): Promise<void> {
    this.#freed = 0;
    return this.blocks.flush();
  }

  async #copyDifferences(slot: number, block: number): Promise<void> {
    const length = Math.min(BLOCK_SIZE, this.#end - slot * BLOCK_SIZE);
    if (length <= 0) return;
    await withBuffer(length, (wanted) =>
      withBuffer(length, async (present) => {
        await this.#bytes.read(wanted, slot * BLOCK_SIZE);
        await this.blocks.read(present, block * BLOCK_SIZE);
        for (let at = 0; at < length; at += CLUSTER) {
          const part = wanted.subarray(at, at + CLUSTER);
          if (part.equals(present.subarray(at, at + CLUSTER))) continue;
          await this.#loose.beforeChange(block);
          await put(this.blocks, block * BLOCK_SIZE + at, part.length, isZero(part) ? undefined : part);
        }
      }),
    );
  }
}
