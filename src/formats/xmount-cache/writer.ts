// Writing an xmount cache in place. A block's first write appends the whole block, and then:
//
//   1. the entry's offset, which nothing reads yet;
//   2. a sync;
//   3. the entry's flag, four aligned bytes that a power cut cannot tear.
//
// So a crash leaks a block at worst, and an acknowledged write is in the file with its mapping.
//
// xmount itself appends blocks at any offset, so that a guest's sector straddles two of the file's, and a
// power cut could tear it. The first write to such a block appends it anew, and its old place stays unused.
import { Semaphore } from 'async-mutex';
import { withBuffer } from '../../disk/buffers.js';
import type { Disk, ResizableDisk, WritableDisk } from '../../disk/disk.js';
import { joinAll, knownZero, readPadded } from '../../disk/io.js';
import { alignUp, GiB, KiB, SECTOR } from '../../base/units.js';
import { entryOffset, type Cache } from './index.js';
import { ASSIGNED, BLOCK_SIZE, ENTRY } from './layout.js';

/** Each holds a block in memory. */
const MOST_COPIES = 8;
/** What the low word of an entry's offset can count. */
const WORD_RANGE = 4 * GiB;

/** Hands out room at the end of the file, where xmount appends too. */
export type Reserve = (length: number) => number;

export function reserver(file: Disk): Reserve {
  let end = alignUp(file.size, 4 * KiB);
  return (length) => (end += length) - length;
}

export async function writableCache(
  cache: Cache,
  file: ResizableDisk,
  base: Disk,
  reserve: Reserve,
): Promise<WritableDisk> {
  // An entry that points past the end would come to share its place with a new block.
  await cache.checkIndex();
  const { disk } = cache;
  const copies = new Semaphore(MOST_COPIES);
  /** Blocks that a writer is looking up or appending. Never rejects. */
  const busy = new Map<number, Promise<unknown>>();
  /** Room that a failed append left unused, so that a full disk is not made worse by retries. */
  const spare: number[] = [];

  const OFFSET_FIELD = ENTRY.offsetOf('at');
  const entryFor = (at: number): Buffer =>
    ENTRY.write(Buffer.alloc(ENTRY.size), { assigned: ASSIGNED, at: BigInt(at) });
  const writeOffset = (block: number, at: number): Promise<void> =>
    file.write(entryFor(at).subarray(OFFSET_FIELD), entryOffset(block) + OFFSET_FIELD);

  async function assign(block: number, at: number): Promise<void> {
    await writeOffset(block, at);
    await file.flush();
    await file.write(entryFor(at).subarray(0, OFFSET_FIELD), entryOffset(block));
  }

  /**
   * Now and then an offset's two words lie in two sectors. If both must change, they change one at a time, by
   * way of two copies far past the end of the file.
   */
  async function reassign(block: number, from: number, to: number): Promise<void> {
    await file.flush();
    const straddles = (entryOffset(block) + OFFSET_FIELD + 4) % SECTOR === 0;
    if (!straddles || Math.floor(from / WORD_RANGE) === Math.floor(to / WORD_RANGE))
      return writeOffset(block, to);
    await copies.runExclusive(
      () =>
        withBuffer(BLOCK_SIZE, async (bytes) => {
          const far = alignUp(Math.max(file.size, reserve(0)), WORD_RANGE);
          await file.read(bytes, to);
          for (const at of [far + (from % WORD_RANGE), far + (to % WORD_RANGE), to]) {
            if (at !== to) await file.write(bytes, at);
            await file.flush();
            await writeOffset(block, at);
          }
          await file.flush();
          await file.resize(reserve(0));
        }),
      MOST_COPIES,
    );
  }

  /** Stores the block, with the change, in a new place. `from` is its old one, or 0 if the base has it. */
  async function append(
    block: number,
    from: number,
    skip: number,
    length: number,
    data?: Buffer,
  ): Promise<void> {
    const [source, start] = from ? [file, from] : [base, block * BLOCK_SIZE];
    let at = spare.pop() ?? reserve(BLOCK_SIZE);
    // The two copies that `reassign` may make must not overlap.
    while (from && Math.abs((at % WORD_RANGE) - (from % WORD_RANGE)) < BLOCK_SIZE) at = reserve(BLOCK_SIZE);
    try {
      await copies.runExclusive(() =>
        withBuffer(BLOCK_SIZE, async (bytes) => {
          // Around the write, not under it: the base may be damaged just there.
          if (skip > 0) await source.read(bytes.subarray(0, skip), start);
          if (skip + length < BLOCK_SIZE)
            await readPadded(source, bytes.subarray(skip + length), start + skip + length);
          if (data) data.copy(bytes, skip);
          else bytes.fill(0, skip, skip + length);
          await file.write(bytes, at);
        }),
      );
    } catch (error) {
      spare.push(at);
      throw error;
    }
    await (from ? reassign(block, from, at) : assign(block, at));
    await cache.placed(block, at);
  }

  /** Returns the block's place if it can be written there. Otherwise makes the change itself. */
  async function claim(block: number, skip: number, length: number, data?: Buffer): Promise<number> {
    const at = await cache.placeOf(block);
    if (at ? at % SECTOR === 0 : !data && (await knownZero(base, block * BLOCK_SIZE + skip, length)))
      return at;
    await append(block, at, skip, length, data);
    return 0;
  }

  async function changeBlock(block: number, skip: number, length: number, data?: Buffer): Promise<void> {
    while (busy.has(block)) await busy.get(block);
    const claiming = claim(block, skip, length, data).finally(() => busy.delete(block));
    busy.set(
      block,
      claiming.catch(() => {}),
    );
    const at = await claiming;
    if (at) await (data ? file.write(data, at + skip) : file.zero(at + skip, length));
  }

  async function change(offset: number, length: number, data?: Buffer): Promise<void> {
    let work = [];
    for (let done = 0; done < length;) {
      const block = Math.floor((offset + done) / BLOCK_SIZE);
      const skip = offset + done - block * BLOCK_SIZE;
      const take = Math.min(BLOCK_SIZE - skip, length - done);
      work.push(changeBlock(block, skip, take, data?.subarray(done, done + take)));
      done += take;
      if (done < length && work.length < MOST_COPIES) continue;
      await joinAll(work);
      work = [];
    }
  }

  return {
    size: disk.size,
    read: (into, offset) => disk.read(into, offset),
    extents: (offset, length, shallow) => disk.extents(offset, length, shallow),
    write: (data, offset) => change(offset, data.length, data),
    zero: (offset, length) => change(offset, length),
    flush: () => file.flush(),
    close: () => file.flush().finally(() => disk.close()),
  };
}
