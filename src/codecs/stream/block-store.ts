// Room for decoded blocks that are too large to keep many of in memory.
import { borrow, giveBack, isZero } from '../../disk/buffers.js';
import { GiB, MiB } from '../../base/units.js';
import type { Scratch } from './unpacking.js';

/** A block is written in pieces of this size. */
export const PIECE = MiB;
const BLOCKS_IN_MEMORY = 2;
const MOST_IN_FILE = GiB;

/** Holds one block. Pieces of zeros are only noted. `read` and `write` tell whether the place is still there. */
export interface Slot {
  write(piece: Buffer, offset: number): Promise<boolean>;
  read(into: Buffer, offset: number): Promise<boolean>;
  release(): void;
}

/** Calls `read` for each part of `into` that lies in a piece that is kept, and fills the others with zeros. */
async function readPieces<Place>(
  kept: (Place | undefined)[],
  into: Buffer,
  offset: number,
  read: (place: Place, part: Buffer, skip: number) => Promise<boolean> | true,
): Promise<boolean> {
  const reads = [];
  for (let done = 0; done < into.length;) {
    const [place, skip] = [kept[Math.floor((offset + done) / PIECE)], (offset + done) % PIECE];
    const part = into.subarray(done, done + PIECE - skip);
    if (place === undefined) part.fill(0);
    else reads.push(read(place, part, skip));
    done += part.length;
  }
  return (await Promise.all(reads)).every(Boolean);
}

/** Slots in a temporary file, which the kernel keeps in memory as far as it has room. Failing that, two in memory. */
export class BlockStore {
  /** The most that the file is expected to hold. */
  #limit: number;
  /** Offsets in the file. */
  readonly #freePieces: number[] = [];
  #inMemory = 0;

  constructor(private readonly file?: Scratch) {
    this.#limit = Math.min(MOST_IN_FILE, file?.available() ?? 0);
  }

  /** How many blocks of this size it can hold. */
  capacityFor(size: number): number {
    const fitting = this.file?.lost ? 0 : Math.floor(this.#limit / PIECE / Math.ceil(size / PIECE));
    return Math.max(BLOCKS_IN_MEMORY, fitting);
  }

  /** Nothing until another has been released. */
  take(size: number): Slot | undefined {
    if (this.capacityFor(size) === BLOCKS_IN_MEMORY)
      return this.#inMemory < BLOCKS_IN_MEMORY ? this.#slotInMemory() : undefined;
    const [file, free, count] = [this.file!, this.#freePieces, Math.ceil(size / PIECE)];
    if (count > free.length) {
      const [start, more] = [file.room, (count - free.length) * PIECE];
      if (start + more > this.#limit) return undefined;
      if (!file.grow(more)) {
        this.#limit = start;
        return this.take(size);
      }
      for (let at = start; at < start + more; at += PIECE) free.push(at);
    }
    return this.#slotInFile(file, free.splice(0, count));
  }

  async close(): Promise<void> {
    await this.file?.close();
  }

  #slotInFile(file: Scratch, places: number[]): Slot {
    const kept: number[] = [];
    return {
      write: async (piece, offset) =>
        isZero(piece) || file.write(piece, (kept[offset / PIECE] = places[offset / PIECE]!)),
      read: (into, offset) => readPieces(kept, into, offset, (at, part, skip) => file.read(part, at + skip)),
      release: () => void this.#freePieces.push(...places),
    };
  }

  #slotInMemory(): Slot {
    const kept: Buffer[] = [];
    this.#inMemory++;
    return {
      async write(piece, offset) {
        if (!isZero(piece)) piece.copy((kept[offset / PIECE] = borrow(PIECE)));
        return true;
      },
      read: (into, offset) =>
        readPieces(kept, into, offset, (bytes, part, skip) => {
          bytes.copy(part, 0, skip);
          return true;
        }),
      release: () => {
        kept.forEach(giveBack);
        this.#inMemory--;
      },
    };
  }
}
