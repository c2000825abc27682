// Reading blocks that are stored compressed or checksummed, and so can only be decoded whole.
// Decoded bytes are copied out synchronously, so the cache can drop any of them at any time.
import { LRUCache } from 'lru-cache';
import { borrow, capacityOf, giveBack } from '../buffers.js';
import type { Codec } from './codec.js';
import { decodeAll, type Decoding } from './decode.js';
import type { Disk } from '../disk.js';
import { damaged, explain } from '../../base/error.js';
import type { Salvage } from '../salvage.js';
import { KiB, MiB } from '../../base/units.js';

export interface PackedBlock {
  file: Disk;
  at: number;
  /** May reach past the end of the stream, and of the file. */
  storedLength: number;
  /** The length once decoded. */
  size: number;
  codec: Codec;
}

/** A part of a block that a read wants. */
export interface PackedRead {
  block: PackedBlock;
  /** Bytes of the decoded block that come before the wanted ones. */
  skip: number;
  into: Buffer;
  /** Where `into` starts on the disk. */
  offset: number;
}

/** The largest block that is decoded ahead. The cache holds two. */
const LARGEST_AHEAD = 16 * MiB;
const CACHE_BUDGET = 2 * LARGEST_AHEAD + MiB;
/** What keeping a block costs beyond its bytes. */
const OVERHEAD = 500;
/** Blocks up to this size count double: only the largest need the whole budget. */
const SMALL = 2 * MiB;
/** Blocks that lie no further apart are fetched in one read, up to a limit in stored or decoded bytes. */
const LARGEST_GAP = 4 * KiB;
const LARGEST_GROUP = MiB;
/** Scratch memory for all loads. Further ones wait, but each image may always run one: another may depend on it. */
const MOST_LOADING = 16 * MiB;

interface Want {
  read: PackedRead;
  /** It waits for a load that was started for something else, so a failure there may not concern it. */
  joined?: boolean;
  settle(error?: Error): void;
}

/** A block on its way, while it has `wants`, or else in the cache. */
interface Slot {
  block: PackedBlock;
  wants?: Want[];
  /** The index that it is in. None if it is decoded straight into its reader's buffer. */
  index?: Map<number, Slot>;
  bytes?: Buffer;
  damage?: string;
  /** If it was decoded ahead: how much has yet to be read before it is of no more use. */
  unread: number;
}

/** Slots whose stored bytes lie together. */
interface Group {
  file: Disk;
  start: number;
  end: number;
  decodedSize: number;
  slots: Slot[];
}

function forget(slot: Slot): void {
  if (slot.index?.get(slot.block.at) === slot) slot.index.delete(slot.block.at);
  if (slot.bytes) giveBack(slot.bytes);
  slot.bytes = undefined;
}

/** The decoded blocks of every open image. */
const cache = new LRUCache<Slot, true>({ maxSize: CACHE_BUDGET, dispose: (_, slot) => forget(slot) });
let loadsRunning = 0;
let allLoadingBytes = 0;

function cacheCostOf({ length }: Buffer): number {
  const byteLength = capacityOf(length);
  return Math.min(CACHE_BUDGET, byteLength * (byteLength <= SMALL ? 2 : 1) + OVERHEAD);
}

function groupsOf(slots: Slot[]): Group[] {
  const groups: Group[] = [];
  for (const slot of slots) {
    const { file, at, storedLength, size } = slot.block;
    const end = Math.max(at, Math.min(at + storedLength, file.size));
    const last = groups.at(-1);
    const near = last?.file === file && at >= last.start && at <= last.end + LARGEST_GAP && end > at;
    if (near && Math.max(end - last.start, last.decodedSize + size) <= LARGEST_GROUP) {
      last.end = Math.max(last.end, end);
      last.decodedSize += size;
      last.slots.push(slot);
    } else groups.push({ file, start: at, end, decodedSize: size, slots: [slot] });
  }
  return groups;
}

const costOf = (group: Group): number => group.end - group.start + group.decodedSize;

export class PackedReader {
  /** By file and stored offset, since a writable image changes what a disk offset means. */
  readonly #indexes = new Map<Disk, Map<number, Slot>>();
  readonly #queue: Group[] = [];
  #loadingBytes = 0;
  #whenIdle: (() => void)[] = [];

  constructor(private readonly salvage?: Salvage) {}

  read(reads: PackedRead[]): Promise<void> {
    return new Promise((resolve, reject) => {
      let left = reads.length;
      let failure: Error | undefined;
      const settle = (error?: Error): void => {
        failure ??= error;
        if (--left > 0) return;
        if (failure) reject(failure);
        else resolve();
      };
      if (left === 0) resolve();
      this.#request(
        reads.map((read) => ({ read, settle })),
        true,
      );
    });
  }

  /** Starts decoding blocks into the cache. Nobody hears of a failure. */
  readAhead(blocks: PackedBlock[]): void {
    // A stalled source must not let the queue grow.
    if (this.#queue.length > 0) return;
    const slots: Slot[] = [];
    for (const block of blocks) {
      if (block.size <= LARGEST_AHEAD && !this.#find(block)) slots.push(this.#enter(block, [], block.size));
    }
    this.#enqueue(slots);
  }

  /** Returns when nothing touches the files any more. */
  async close(): Promise<void> {
    if (this.#loadingBytes > 0) await new Promise<void>((resolve) => this.#whenIdle.push(resolve));
    for (const index of this.#indexes.values()) for (const slot of [...index.values()]) cache.delete(slot);
    this.#indexes.clear();
  }

  #find({ file, at, size, storedLength, codec }: PackedBlock): Slot | undefined {
    const slot = this.#indexes.get(file)?.get(at);
    const same = slot?.block.size === size && slot.block.storedLength === storedLength;
    return same && slot.block.codec.name === codec.name ? slot : undefined;
  }

  #enter(block: PackedBlock, wants: Want[], unread: number): Slot {
    let index = this.#indexes.get(block.file);
    if (!index) this.#indexes.set(block.file, (index = new Map()));
    const slot = { block, wants, index, unread };
    index.set(block.at, slot);
    return slot;
  }

  #request(wants: Want[], firstTry: boolean): void {
    const slots: Slot[] = [];
    for (const want of wants) {
      const { block, into } = want.read;
      const slot = this.#find(block);
      want.joined = firstTry && slot !== undefined;
      if (slot?.wants) slot.wants.push(want);
      else if (slot) {
        this.#serve(slot, want);
        if (slot.unread > 0) cache.get(slot);
        else cache.delete(slot);
      } else if (into.length === block.size) slots.push({ block, wants: [want], unread: 0 });
      else slots.push(this.#enter(block, [want], Infinity));
    }
    this.#enqueue(slots);
  }

  #serve(slot: Slot, { read: { block, skip, into, offset }, settle }: Want): void {
    if (slot.damage === undefined) {
      slot.bytes?.copy(into, 0, skip, skip + into.length);
      slot.unread -= into.length;
      return settle();
    }
    if (!this.salvage) return settle(damaged(slot.damage, { offset }));
    into.fill(0);
    try {
      this.salvage(offset - skip, block.size, slot.damage);
    } catch (error) {
      return settle(explain(error));
    }
    settle();
  }

  #enqueue(slots: Slot[]): void {
    if (slots.length > 0) this.#queue.push(...groupsOf(slots));
    for (let group; (group = this.#queue[0]); this.#queue.shift()) {
      if (this.#loadingBytes > 0 && allLoadingBytes + costOf(group) > MOST_LOADING) break;
      void this.#load(group);
    }
  }

  async #load(group: Group): Promise<void> {
    this.#loadingBytes += costOf(group);
    allLoadingBytes += costOf(group);
    loadsRunning++;
    const failure = await this.#decode(group).catch(explain);
    loadsRunning--;
    const again: Want[] = [];
    for (const slot of group.slots) {
      const wants = slot.wants!;
      slot.wants = undefined;
      for (const want of wants) {
        if (!failure) this.#serve(slot, want);
        else if (want.joined) again.push(want);
        else want.settle(failure);
      }
      // Damage is remembered once it has been logged as zeros. Otherwise the next read looks again.
      const sound = slot.damage === undefined || (this.salvage && wants.length > 0);
      if (failure || !sound || slot.unread <= 0) forget(slot);
      else cache.set(slot, true, { size: cacheCostOf(slot.bytes!) });
    }
    this.#loadingBytes -= costOf(group);
    allLoadingBytes -= costOf(group);
    this.#request(again, false);
    if (this.#loadingBytes === 0) for (const resolve of this.#whenIdle.splice(0)) resolve();
  }

  async #decode({ file, start, end, slots }: Group): Promise<void> {
    const stored = borrow(end - start);
    try {
      if (end > start) await file.read(stored, start);
      const decodings = slots.map((slot): Decoding => {
        const { at, storedLength, size, codec } = slot.block;
        const into = slot.index ? (slot.bytes = borrow(size)) : slot.wants![0]!.read.into;
        return { codec, stored: stored.subarray(at - start, at - start + storedLength), into };
      });
      await decodeAll(decodings, loadsRunning === 1 && slots[0]!.wants!.length > 0);
      slots.forEach((slot, index) => {
        const { damage } = decodings[index]!;
        const cut = slot.block.at + slot.block.storedLength > file.size;
        slot.damage = damage && cut ? `${damage}; the file may be truncated` : damage;
      });
    } finally {
      giveBack(stored);
    }
  }
}
