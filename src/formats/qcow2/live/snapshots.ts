// Takes and deletes snapshots of an image that is being written.
//
// Either changes the refcounts of all shared clusters and the "copied" flags of their entries, which must agree
// in every state that a crash can leave. So new tables and refcounts are built beside the old ones while the guest
// goes on, and follow its changes. Writes pause only for the last few changes, and one switch of the header.
import { readBytes } from '../../../disk/io.js';
import type { WriteGate } from '../../../disk/write-gate.js';
import { addSnapshot, removeSnapshot } from '../edit/changes.js';
import { clustersOf, readEntry, readPointer } from '../metadata/entry.js';
import { geometryOf, type Header } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import { readSnapshots } from '../metadata/snapshots.js';
import { readL1 } from '../metadata/structures.js';
import type { L1 } from '../read/tables.js';
import { converge } from './converge.js';
import { withDraft, type LiveContext, type LiveDraft } from './draft.js';
import { ShadowRefcounts } from './shadow-refcounts.js';
import { ShadowTables, type Sharing } from './shadow-tables.js';
import { Tally } from './tally.js';

/** In a tally of a snapshot's references: its one reference to a cluster that has just one other. */
const ONE_OF_TWO = -1;

function switchedFields({
  l1Offset,
  refTableOffset,
  refTableClusters,
  snapshotCount,
  snapshotsOffset,
}: Header): Partial<Header> {
  return { l1Offset, refTableOffset, refTableClusters, snapshotCount, snapshotsOffset };
}

function l1Clusters(draft: LiveDraft, { l1Offset, l1Entries }: L1): number[] {
  return draft.clustersOf({ offset: l1Offset, length: l1Entries * POINTER_SIZE });
}

function emptyL1(draft: LiveDraft): Promise<number> {
  return draft.put(Buffer.alloc(draft.header.l1Entries * POINTER_SIZE), 'L1 table');
}

/** Switches to the draft's snapshots, with the disk's clusters shared anew. `moreL1` get the disk's tables too. */
async function reshare(
  draft: LiveDraft,
  gate: WriteGate,
  refcounts: ShadowRefcounts,
  sharing: Sharing,
  moreL1: number[] = [],
): Promise<void> {
  const { file, store, tables, allocator, signal } = draft.context;
  const { length } = await readSnapshots(file, store.header);
  const unused = [
    ...l1Clusters(draft, store.header),
    ...draft.clustersOf({ offset: store.header.snapshotsOffset, length }),
  ];
  const l1Offset = await emptyL1(draft);
  const shadows = new ShadowTables(draft, refcounts, sharing, [l1Offset, ...moreL1]);
  let replacedRefcounts: number[] = [];

  async function catchUp(): Promise<void> {
    await draft.giveWay();
    await tables.commit();
    await shadows.catchUp();
    await refcounts.catchUp();
    await file.flush();
  }

  async function finish(): Promise<boolean> {
    const table = refcounts.current;
    if (!table || !shadows.isCurrent) return false;
    const old = switchedFields(store.header);
    const fields = switchedFields({ ...draft.header, ...table, l1Offset });
    replacedRefcounts = refcounts.replaced();
    tables.dropUnusedTables();
    // The cache may hold what the new tables' clusters were used for before.
    tables.close();
    await draft.switchOver(
      () => store.setFields(fields),
      () => store.setFields(old),
    );
    allocator.refcounts.table = table;
    return true;
  }

  tables.onChange = (first, last) => shadows.noteChange(first, last);
  allocator.refcounts.onChange = (first, last) => refcounts.noteChange(first, last);
  try {
    await shadows.copyAll();
    await converge(gate, catchUp, () => allocator.whileIdle(finish), signal);
  } finally {
    tables.onChange = allocator.refcounts.onChange = undefined;
  }
  await tables.readsEnded();
  await draft.release([...unused, ...replacedRefcounts, ...shadows.replaced()]);
}

/** The snapshot is the disk at some instant during the call. */
export function createLiveSnapshot(context: LiveContext, gate: WriteGate, name: string): Promise<void> {
  return withDraft(context, async (draft) => {
    let l1Offset = 0;
    await addSnapshot(draft, name, async () => ({
      l1Offset: (l1Offset = await emptyL1(draft)),
      l1Entries: draft.header.l1Entries,
    }));
    await reshare(draft, gate, new ShadowRefcounts(draft), () => 1, [l1Offset]);
  });
}

/** How often a snapshot's tables refer to each cluster, or else `ONE_OF_TWO`. */
async function referencesOf(draft: LiveDraft, snapshot: L1, refcounts: ShadowRefcounts): Promise<Tally> {
  const { file, clusterSize, pageSize } = draft;
  const geometry = geometryOf(draft.header);
  const references = new Tally(refcounts.differences.perPage);
  const l1 = await readL1(file, snapshot);
  for (let index = 0; index < snapshot.l1Entries; index++) {
    const { host } = readPointer(l1, index * POINTER_SIZE);
    if (host === 0) continue;
    references.add(host / clusterSize, 1);
    const table = await readBytes(file, host, clusterSize, 'an L2 table');
    for (let at = 0; at < clusterSize; at += geometry.entrySize) {
      if (at % pageSize === 0) await draft.giveWay();
      for (const cluster of clustersOf(readEntry(table, at, geometry), geometry)) references.add(cluster, 1);
    }
  }
  for (const [page, counts] of references.pages) {
    await draft.giveWay();
    const stored = await refcounts.countsIn(page);
    counts.forEach((count, index) => {
      if (count === 1 && stored(index) === 2) counts[index] = ONE_OF_TWO;
    });
  }
  return references;
}

/**
 * The switch drops only the references that leave the disk as a cluster's one user, since flags change with them.
 * The others are leaks from then on, and are dropped in place.
 */
export function deleteLiveSnapshot(context: LiveContext, gate: WriteGate, name: string): Promise<void> {
  return withDraft(context, async (draft) => {
    const snapshot = await removeSnapshot(draft, name);
    const refcounts = new ShadowRefcounts(draft);
    const references = await referencesOf(draft, snapshot, refcounts);
    await reshare(draft, gate, refcounts, (cluster) => (references.get(cluster) === ONE_OF_TWO ? -1 : 0));
    await draft.release(l1Clusters(draft, snapshot));
    for (const [page, counts] of references.pages) {
      await draft.giveWay();
      const dropped = refcounts.differences.pages.get(page);
      const remaining: number[] = [];
      counts.forEach((count, index) => {
        for (let left = Math.abs(count) + (dropped?.[index] ?? 0); left > 0; left--)
          remaining.push(page * references.perPage + index);
      });
      if (!(await draft.release(remaining))) return;
    }
  });
}
