// Blocks of many megabytes take a good part of a second to decode, so each is decoded as seldom as possible.
// A block streams through its decoder into a slot, and none of it is read before its checksum has been checked.
import { availableParallelism } from 'node:os';
import { withBuffer } from '../../disk/buffers.js';
import { slice } from '../../disk/compose.js';
import { allData, type Disk } from '../../disk/disk.js';
import { damaged, explain, hasCode, VdmountError } from '../../base/error.js';
import { joinAll } from '../../disk/io.js';
import type { Salvage } from '../../disk/salvage.js';
import { Streams } from '../../disk/packed/readers.js';
import { MiB } from '../../base/units.js';
import { BlockStore, PIECE, type Slot } from './block-store.js';
import type { BlockIndex, IndexedBlock } from './indexed.js';
import { chunksOf } from './input.js';
import { fillBlock } from './stream.js';
import type { Unpacking } from './unpacking.js';

/** Two decoders may always run. Further ones share this, each counted with a window as large as its block. */
const DECODER_BUDGET = 48 * MiB;
const DECODER_BUFFERS = 3 * MiB;

interface LargeIndex extends BlockIndex {
  largest: number;
  numberAt(offset: number): number;
  /** Whether someone else reads this block. */
  isSmall(size: number, block: IndexedBlock): boolean;
}

/** A block that waits for its turn, is being decoded, or has been. */
interface Entry {
  number: number;
  start: number;
  size: number;
  readers: number;
  /** If it was decoded ahead: how much has yet to be read before it is of no more use. */
  unread: number;
  /** Set once it has been decoded. */
  slot?: Slot;
  damage?: string;
  /** Resolves to a failure that says nothing about the block, if there was one. */
  settled: Promise<Error | void>;
  settle(failure?: Error): void;
}

export class LargeBlocks implements Disk {
  readonly size: number;
  readonly extents = allData;
  /** Least recently used first. */
  readonly #entries = new Map<number, Entry>();
  readonly #queue: Entry[] = [];
  readonly #running = new Set<Promise<void>>();
  readonly #streams = new Streams();
  readonly #parallel: number;
  #opening?: Promise<void>;
  #store?: BlockStore;
  #closed = false;

  constructor(
    private readonly unpacking: Unpacking,
    private readonly index: LargeIndex,
    private readonly salvage?: Salvage,
  ) {
    this.size = index.ends.at(-1) ?? 0;
    const affordable = 2 + Math.floor(DECODER_BUDGET / (index.largest + DECODER_BUFFERS));
    // One more than there are cores, since each decoder pauses for its input and its output.
    this.#parallel = Math.min(availableParallelism() + 1, affordable);
  }

  async read(into: Buffer, offset: number): Promise<void> {
    if (!this.#store) await (this.#opening ??= this.#openStore());
    const reads = [];
    for (let done = 0; done < into.length;) {
      const number = this.index.numberAt(offset + done);
      const part = into.subarray(done, this.index.ends[number]! - offset);
      reads.push(this.#readPart(number, part, offset + done));
      done += part.length;
    }
    this.#decodeAhead(offset, into.length);
    await joinAll(reads);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#opening;
    this.#startNext();
    await Promise.all(this.#running);
    await this.#store?.close();
  }

  async #openStore(): Promise<void> {
    this.#store = new BlockStore(this.index.largest, await this.unpacking.scratch());
  }

  async #readPart(number: number, into: Buffer, offset: number): Promise<void> {
    const known = this.#entries.get(number);
    const entry = known ?? this.#enqueue(number, true);
    this.#entries.delete(number);
    this.#entries.set(number, entry);
    entry.readers++;
    try {
      this.#startNext();
      const failure = await entry.settled;
      // An attempt that began earlier may have failed for a reason that has passed.
      if (failure && known && known.unread < Infinity) return await this.#readPart(number, into, offset);
      if (failure) throw failure;
      if (entry.slot) return await entry.slot.read(into, offset - entry.start);
      if (!this.salvage) throw damaged(entry.damage!, { offset });
      this.salvage(entry.start, entry.size, entry.damage!);
      into.fill(0);
    } finally {
      entry.unread -= into.length;
      if (--entry.readers === 0 && entry.slot && entry.unread <= 0) this.#evict(entry);
      this.#startNext();
    }
  }

  #decodeAhead(offset: number, length: number): void {
    const { index } = this;
    const blocks = Math.min(this.#parallel, this.#store!.capacity - 1);
    const ahead = this.#streams.follow(offset, length, blocks * index.largest);
    if (!ahead || ahead.offset >= this.size) return;
    const current = index.numberAt(offset + length - 1);
    const last = Math.min(
      index.numberAt(Math.min(ahead.offset + ahead.length, this.size) - 1),
      current + blocks,
    );
    for (let number = current + 1; number <= last && this.#queue.length < blocks; number++) {
      const block = this.#entries.has(number) ? undefined : index.block(number);
      if (block && !index.isSmall(index.ends[number]! - index.ends[number - 1]!, block))
        this.#enqueue(number, false);
    }
    this.#startNext();
  }

  #enqueue(number: number, wanted: boolean): Entry {
    const start = this.index.ends[number - 1] ?? 0;
    const size = this.index.ends[number]! - start;
    let settle!: Entry['settle'];
    const settled = new Promise<Error | void>((resolve) => (settle = resolve));
    const entry = { number, start, size, readers: 0, unread: wanted ? Infinity : size, settled, settle };
    this.#entries.set(number, entry);
    this.#queue.push(entry);
    return entry;
  }

  #evict(entry: Entry): void {
    this.#entries.delete(entry.number);
    this.#store!.giveBack(entry.slot!);
  }

  #takeSlot(): Slot | undefined {
    let slot = this.#store!.take();
    for (const entry of this.#entries.values()) {
      if (slot) break;
      if (!entry.slot || entry.readers > 0) continue;
      this.#evict(entry);
      slot = this.#store!.take();
    }
    return slot;
  }

  /** Blocks that someone waits for go first. */
  #startNext(): void {
    if (this.#closed) for (const entry of this.#queue.splice(0)) this.#fail(entry, closing());
    for (
      let slot;
      this.#queue.length > 0 && this.#running.size < this.#parallel && (slot = this.#takeSlot());
    ) {
      const awaited = this.#queue.findIndex(({ readers }) => readers > 0);
      const running = this.#run(this.#queue.splice(Math.max(0, awaited), 1)[0]!, slot).then(() => {
        this.#running.delete(running);
        this.#startNext();
      });
      this.#running.add(running);
    }
  }

  #fail(entry: Entry, failure: Error): void {
    this.#entries.delete(entry.number);
    entry.settle(failure);
  }

  async #run(entry: Entry, slot: Slot): Promise<void> {
    const outcome = await this.#decode(entry, slot).catch(explain);
    if (outcome === 'decoded') entry.slot = slot;
    else this.#store!.giveBack(slot);
    if (outcome instanceof Error) this.#fail(entry, outcome);
    else if (outcome !== 'no room') entry.settle();
    else {
      this.#store!.moveToMemory();
      this.#queue.unshift(entry);
    }
  }

  /** Throws if the file cannot be read. Damage is remembered, or every sector of a bad block would decode it again. */
  async #decode(entry: Entry, slot: Slot): Promise<'decoded' | 'damaged' | 'no room'> {
    const block = this.index.block(entry.number)!;
    const stored = slice(this.index.file, block.at, block.storedLength);
    let unreadable: unknown;
    const read: Disk['read'] = (into, offset) =>
      stored.read(into, offset).catch((error: unknown) => Promise.reject((unreadable = error)));
    const decoder = await block.open(chunksOf({ ...stored, read }));
    try {
      return await withBuffer(PIECE, async (buffer) => {
        for (let done = 0; done < entry.size; done += PIECE) {
          if (this.#closed) throw closing();
          const piece = buffer.subarray(0, entry.size - done);
          await fillBlock(decoder, piece, done, entry.size);
          if (await slot.write(piece, done).catch(() => true)) return 'no room';
        }
        return 'decoded';
      });
    } catch (error) {
      if (unreadable || !hasCode(error, 'EIO')) throw error;
      entry.damage = `a ${this.index.name} block is damaged: ${explain(error).reason}`;
      return 'damaged';
    } finally {
      await decoder.close();
    }
  }
}

const closing = (): Error => new VdmountError('ECANCELED', 'the image is being closed');
