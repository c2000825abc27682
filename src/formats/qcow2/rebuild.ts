// Makes the refcounts anew from the tables. That mends a dirty image, and reclaims what a killed writer had reserved.
import type { Disk, ResizableDisk } from '../../disk/disk.js';
import { clustersIn, clustersOf, readEntry } from './entry.js';
import { Guard, inconsistent } from './guard.js';
import type { HeaderStore } from './header-store.js';
import { geometryOf, type Header } from './header.js';
import { INCOMPATIBLE } from './layout.js';
import { readRefTable, sizeRefTable, writeRefTable } from './refcount-layout.js';
import { refcountStructures, structuresOf } from './structures.js';

/** How often each cluster of the file is referred to, the refcounts' own clusters aside. */
async function countReferences(file: Disk, header: Header): Promise<Uint32Array> {
  const geometry = geometryOf(header);
  const { clusterSize, entrySize } = geometry;
  const guard = await Guard.survey(file, header);
  const counts = new Uint32Array(Math.ceil(file.size / clusterSize));
  const table = Buffer.alloc(clusterSize);
  for await (const { what, offset, length } of structuresOf(file, header)) {
    for (const cluster of clustersIn(offset, length, clusterSize)) counts[cluster]!++;
    if (what !== 'L2 table') continue;
    await file.read(table, offset);
    for (let at = 0; at < clusterSize; at += entrySize) {
      for (const cluster of clustersOf(readEntry(table, at, geometry), geometry)) {
        if (cluster >= counts.length) throw inconsistent('data lies past the end of the file');
        guard.check(cluster, 'data');
        counts[cluster]!++;
      }
    }
  }
  return counts;
}

/** The old refcounts stay whole until the header points to the new, so this can be cut off at any point. */
export async function rebuildRefcounts(file: ResizableDisk, store: HeaderStore): Promise<void> {
  const { header } = store;
  const geometry = geometryOf(header);
  const { clusterSize } = geometry;
  // A killed writer's last changes are only in the page cache, and what they freed is about to be reused.
  await file.flush();
  const counts = await countReferences(file, header);
  const end = counts.findLastIndex(Boolean) + 1;
  const old = refcountStructures(await readRefTable(file, header), clusterSize);
  const taken = new Set(old.flatMap(({ offset, length }) => clustersIn(offset, length, clusterSize)));
  const most = sizeRefTable({ kept: [], start: counts.length, end }, geometry);
  let start = 0;
  for (let next = 0; next < start + most.newBlocks + most.tableClusters; next++) {
    if (next < counts.length && (counts[next] || taken.has(next))) start = next + 1;
  }
  const plan = { kept: [], start, end, countOf: (cluster: number) => counts[cluster]! };
  const { refTableOffset, refTableClusters } = await writeRefTable(file, geometry, plan);
  await file.flush();
  await store.setFields({
    refTableOffset,
    refTableClusters,
    incompatible: header.incompatible & ~INCOMPATIBLE.dirty,
  });
  const used = Math.max(end * clusterSize, refTableOffset + refTableClusters * clusterSize);
  if (used < file.size) await file.resize(used);
}
