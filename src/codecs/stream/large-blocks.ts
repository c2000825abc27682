// Blocks of many megabytes take a good part of a second to decode, so each is decoded as seldom as possible.
// A block streams through its decoder into a slot, and none of it is read before its checksum has been checked.
import { withBuffer } from '../../disk/buffers.js';
import { slice } from '../../disk/compose.js';
import { allData, type Disk } from '../../disk/disk.js';
import { damaged, explain, hasCode, VdmountError } from '../../base/error.js';
import { joinAll } from '../../disk/io.js';
import type { Salvage } from '../../disk/salvage.js';
import { Streams } from '../../disk/packed/readers.js';
import type { BlockPool, PooledBlock } from './block-pool.js';
import { PIECE, type Slot } from './block-store.js';
import type { BlockIndex, IndexedBlock } from './indexed.js';
import { chunksOf } from './input.js';
import { fillBlock } from './stream.js';

interface LargeIndex extends BlockIndex {
  largest: number;
  numberAt(offset: number): number;
  /** Whether someone else reads this block. */
  isSmall(size: number, block: IndexedBlock): boolean;
}

/** A block that waits for its turn, is being decoded, or has been. */
interface WantedBlock extends PooledBlock {
  number: number;
  start: number;
  readers: number;
  /** If it was decoded ahead: how much has yet to be read before it is of no more use. */
  unread: number;
  damage?: string;
  /** Resolves to a failure that says nothing about the block, if there was one. */
  settled: Promise<Error | void>;
  settle(failure?: Error): void;
}

export class LargeBlocks implements Disk {
  readonly size: number;
  readonly extents = allData;
  readonly #entries = new Map<number, WantedBlock>();
  readonly #streams = new Streams();
  #closed = false;

  constructor(
    private readonly pool: BlockPool,
    private readonly index: LargeIndex,
    private readonly salvage?: Salvage,
  ) {
    this.size = index.ends.at(-1) ?? 0;
  }

  async read(into: Buffer, offset: number): Promise<void> {
    await this.pool.open();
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
    for (const entry of this.#entries.values()) {
      if (entry.slot) await this.pool.idle(entry);
      entry.settle(closing());
      if (entry.readers === 0 || !entry.slot) this.pool.drop(entry);
    }
    this.pool.startNext();
  }

  async #readPart(number: number, into: Buffer, offset: number): Promise<void> {
    while (!(await this.#tryPart(number, into, offset)));
  }

  /** False if the block has to be decoded again. */
  async #tryPart(number: number, into: Buffer, offset: number): Promise<boolean> {
    if (this.#closed) throw closing();
    const known = this.#entries.get(number);
    const entry = known ?? this.#enqueue(number, true);
    this.pool.touch(entry);
    entry.readers++;
    try {
      this.pool.startNext();
      const failure = await entry.settled;
      // An attempt that began earlier may have failed for a reason that has passed.
      if (failure && known && known.unread < Infinity) return false;
      if (failure) throw failure;
      if (entry.damage === undefined) {
        if (await entry.slot?.read(into, offset - entry.start)) return true;
        entry.dropped();
        entry.unread = 0;
        return false;
      }
      if (!this.salvage) throw damaged(entry.damage, { offset });
      this.salvage(entry.start, entry.size, entry.damage);
      into.fill(0);
      return true;
    } finally {
      entry.unread -= into.length;
      if (--entry.readers === 0 && entry.slot && entry.unread <= 0) this.pool.drop(entry);
      this.pool.startNext();
    }
  }

  #decodeAhead(offset: number, length: number): void {
    const { index, pool } = this;
    const blocks = pool.aheadFor(index.largest);
    const ahead = this.#streams.follow(offset, length, blocks * index.largest);
    if (!ahead || ahead.offset >= this.size || this.#closed) return;
    const current = index.numberAt(offset + length - 1);
    const last = Math.min(
      index.numberAt(Math.min(ahead.offset + ahead.length, this.size) - 1),
      current + blocks,
    );
    for (let number = current + 1; number <= last && pool.waiting < blocks; number++) {
      const block = this.#entries.has(number) ? undefined : index.block(number);
      if (block && !index.isSmall(index.ends[number]! - index.ends[number - 1]!, block))
        this.#enqueue(number, false);
    }
    pool.startNext();
  }

  #enqueue(number: number, wanted: boolean): WantedBlock {
    const start = this.index.ends[number - 1] ?? 0;
    const size = this.index.ends[number]! - start;
    let settle!: WantedBlock['settle'];
    const settled = new Promise<Error | void>((resolve) => (settle = resolve));
    const entry: WantedBlock = {
      ...{ number, start, size, readers: 0, unread: wanted ? Infinity : size, settled, settle },
      decode: (slot) => this.#run(entry, slot),
      dropped: () => {
        // Damage is remembered, or every sector of a bad block would decode it again.
        if (this.#entries.get(number) === entry && entry.damage === undefined) this.#entries.delete(number);
      },
    };
    this.#entries.set(number, entry);
    this.pool.add(entry);
    return entry;
  }

  async #run(entry: WantedBlock, slot: Slot): Promise<void> {
    const outcome = await this.#decode(entry, slot).catch(explain);
    if (outcome !== 'decoded') this.pool.drop(entry);
    entry.settle(outcome instanceof Error ? outcome : undefined);
  }

  /** Throws if the file cannot be read. */
  async #decode(entry: WantedBlock, slot: Slot): Promise<'decoded' | 'damaged' | 'no room'> {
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
          if (!(await slot.write(piece, done))) return 'no room';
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
