// Gives the clusters that a disk has grown by their places, as part of a rewrite.
import { clearRange } from '../../../disk/io.js';
import { preallocate, type AllocatingDisk, type Preallocation } from '../../preallocate.js';
import { POINTER_SIZE } from '../layout.js';
import { bitRange, readEntry, readPointer, writeEntry, writePointer } from '../metadata/entry.js';
import { geometryOf } from '../metadata/header.js';
import { readL1 } from '../metadata/structures.js';
import type { Rewrite } from './rewrite.js';

/**
 * Maps every cluster from the byte `start` to the disk's end that has no place yet. They must read as zeros
 * already, and still do afterwards. `file` is the image's, and `data` its data file, if it has one.
 */
export async function preallocateFrom(
  draft: Rewrite,
  start: number,
  mode: Preallocation,
  { file, data }: { file: AllocatingDisk; data?: AllocatingDisk },
): Promise<void> {
  const geometry = geometryOf(draft.header);
  const { clusterSize, perTable, entrySize, subclusters } = geometry;
  const [first, end] = [Math.ceil(start / clusterSize), Math.ceil(draft.header.size / clusterSize)];

  /** Returns the offset of `count` clusters of zeros, for the guest's clusters from `cluster` on. */
  async function place(cluster: number, count: number): Promise<number> {
    if (data) return cluster * clusterSize;
    const [at, length] = [draft.reserve(count), count * clusterSize];
    // A free cluster within the file may hold old data.
    if (at < file.size) await clearRange(file, at, Math.min(length, file.size - at));
    if (at + length > file.size) await file.resize(at + length);
    await preallocate(file, mode, at, length);
    return at;
  }

  /** Fills the slots from `from` to `to` of the table that starts at the guest's cluster `origin`. */
  async function fill(table: Buffer, origin: number, from: number, to: number): Promise<void> {
    const isFree = (slot: number): boolean => slot < to && !readEntry(table, slot * entrySize, geometry).host;
    for (let slot = from, count; slot < to; slot += Math.max(count, 1)) {
      for (count = 0; isFree(slot + count);) count++;
      const at = count > 0 ? await place(origin + slot, count) : 0;
      for (let done = 0; done < count; done++) {
        const entry = { host: at + done * clusterSize, copied: true, packed: 0, zero: 0 };
        writeEntry(
          table,
          (slot + done) * entrySize,
          { ...entry, stored: bitRange(0, subclusters) },
          geometry,
        );
      }
    }
  }

  if (first >= end) return;
  if (data) await preallocate(data, mode, start, draft.header.size - start).then(() => data.flush());
  const l1 = await readL1(file, draft.header);
  for (let index = Math.floor(first / perTable); index * perTable < end; index++) {
    const [origin, table] = [index * perTable, Buffer.alloc(clusterSize)];
    const { host } = readPointer(l1, index * POINTER_SIZE);
    if (host) await file.read(table, host);
    await fill(table, origin, Math.max(0, first - origin), Math.min(perTable, end - origin));
    writePointer(l1, index * POINTER_SIZE, { host: await draft.put(table), copied: true });
  }
  draft.set({ l1Offset: await draft.put(l1) });
}
