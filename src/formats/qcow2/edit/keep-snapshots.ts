// Keeps what internal snapshots show when their base is about to change, by copying into them the
// clusters of the base that they still read.
import { isZero } from '../../../disk/buffers.js';
import type { Disk } from '../../../disk/disk.js';
import { readBytes, readPadded } from '../../../disk/io.js';
import { POINTER_SIZE } from '../layout.js';
import {
  bitRange,
  readEntry,
  readPointer,
  UNMAPPED,
  writeEntry,
  writePointer,
  zeroEntry,
  type L2Entry,
} from '../metadata/entry.js';
import { geometryOf, l1EntriesFor } from '../metadata/header.js';
import type { Snapshot } from '../metadata/snapshots.js';
import { readL1 } from '../metadata/structures.js';
import { mapClusters } from '../read/map.js';
import { Tables, type L1 } from '../read/tables.js';
import { setSnapshots, snapshotsOf } from './changes.js';
import type { Rewrite } from './rewrite.js';

export interface BaseChange {
  label: string;
  /** The base as it is now. */
  before: Disk;
  /** What the base will hold within `ranges`. */
  after: Disk;
  /** In ascending order. It is walked once for each snapshot. */
  ranges: AsyncIterable<[start: number, end: number]>;
}

/** Narrower refcounts may not count all the snapshots that would share a cluster. */
const SHARING_REFCOUNT_ORDER = 4;

async function* clustersOf({ ranges }: BaseChange, clusterSize: number, size: number): AsyncIterable<number> {
  let next = 0;
  for await (const [start, end] of ranges) {
    next = Math.max(next, Math.floor(start / clusterSize));
    while (next * clusterSize < Math.min(end, size)) yield next++;
  }
}

/** Returns the snapshot's new L1 table. `copies` holds, by cluster, the copies of the base that snapshots share. */
async function keep(
  draft: Rewrite,
  snapshot: Snapshot,
  change: BaseChange,
  copies: Map<number, L2Entry>,
): Promise<L1> {
  const { file, header, clusterSize } = draft;
  const geometry = geometryOf(header);
  const { perTable, entrySize } = geometry;
  const whole = bitRange(0, geometry.subclusters);
  const { size } = snapshot;
  const tables = new Tables(file, geometry, () => snapshot);
  const shown = mapClusters({ label: change.label, size, header, tables, data: file, parent: change.before });
  const l1Entries = Math.max(snapshot.l1Entries, l1EntriesFor(size, geometry));
  const l1 = Buffer.concat([await readL1(file, snapshot)], l1Entries * POINTER_SIZE);
  const [old, next] = [Buffer.alloc(clusterSize), Buffer.alloc(clusterSize)];

  /** The entry that keeps the cluster as it shows now, or nothing if `entry` does. */
  async function pinned(entry: L2Entry, cluster: number): Promise<L2Entry | undefined> {
    if (entry.packed || (entry.stored | entry.zero) === whole) return undefined;
    const offset = cluster * clusterSize;
    const shareable = (entry.stored | entry.zero) === 0 && offset + clusterSize <= size;
    if (shareable && copies.has(cluster)) return copies.get(cluster);
    await readPadded(shown, old, offset);
    await readPadded(change.after, next, offset);
    if (old.equals(next)) return undefined;
    if (geometry.zeroFlag && isZero(old)) return zeroEntry(geometry);
    const copy = { ...UNMAPPED, host: await draft.put(old), stored: whole };
    if (shareable && header.refcountOrder >= SHARING_REFCOUNT_ORDER) copies.set(cluster, copy);
    return copy;
  }

  let table: { index: number; bytes: Buffer; changed?: boolean } | undefined;
  async function storeTable(): Promise<void> {
    if (table?.changed)
      writePointer(l1, table.index * POINTER_SIZE, { host: await draft.put(table.bytes), copied: false });
  }
  for await (const cluster of clustersOf(change, clusterSize, size)) {
    const index = Math.floor(cluster / perTable);
    if (table?.index !== index) {
      await storeTable();
      const { host } = readPointer(l1, index * POINTER_SIZE);
      const bytes = host
        ? await readBytes(file, host, clusterSize, 'an L2 table')
        : Buffer.alloc(clusterSize);
      table = { index, bytes };
    }
    const at = (cluster % perTable) * entrySize;
    const entry = await pinned(readEntry(table.bytes, at, geometry), cluster);
    if (!entry) continue;
    writeEntry(table.bytes, at, entry, geometry);
    table.changed = true;
  }
  await storeTable();
  return { l1Entries, l1Offset: await draft.put(l1) };
}

export async function keepSnapshots(draft: Rewrite, change: BaseChange): Promise<void> {
  const snapshots = await snapshotsOf(draft);
  const copies = new Map<number, L2Entry>();
  for (const snapshot of snapshots) Object.assign(snapshot, await keep(draft, snapshot, change, copies));
  await setSnapshots(draft, snapshots);
}
