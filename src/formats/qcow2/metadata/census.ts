// Counts the references to every cluster by walking the tables. Refcounts are rebuilt and checked from this.
import type { Disk } from '../../../disk/disk.js';
import { explain, unsupported } from '../../../base/error.js';
import { pause } from '../../../disk/io.js';
import { clustersIn, clustersOf, readEntry, type L2Entry } from './entry.js';
import { geometryOf, type Header } from './header.js';
import { LIMITS } from '../layout.js';
import { NOWHERE, TableScan, UNUSUAL } from './table-scan.js';
import { whyMisplaced, structuresOf, type Structure } from './structures.js';

/** `broken`: a reference that leads nowhere. `overlap`: two uses of one cluster that cannot both be right. */
export type Report = (kind: 'broken' | 'overlap', problem: string) => void;

export interface Census {
  /** By cluster of the file. */
  counts: Uint32Array;
  metadata: Map<number, Structure['what']>;
}

/** `more` is metadata that `structuresOf` leaves out: the refcounts' own. */
export async function takeCensus(
  file: Disk,
  header: Header,
  report: Report,
  { more = [], signal }: { more?: Structure[]; signal?: AbortSignal } = {},
): Promise<Census> {
  const geometry = geometryOf(header);
  const { clusterSize, entrySize } = geometry;
  const clusters = Math.ceil(file.size / clusterSize);
  if (clusters > LIMITS.countedClusters) throw unsupported('the file has too many clusters to count');
  const counts = new Uint32Array(clusters);
  const metadata: Census['metadata'] = new Map();
  const isMetadata = new Uint8Array(clusters);
  /** How many L1 entries point to each L2 table. */
  const tables = new Map<number, number>();

  function addStructure(structure: Structure): void {
    const { what, offset, length } = structure;
    const problem = whyMisplaced(structure, file, clusterSize);
    if (problem) return report('broken', problem);
    if (what === 'L2 table') tables.set(offset, (tables.get(offset) ?? 0) + 1);
    for (const cluster of clustersIn(offset, length, clusterSize)) {
      const other = metadata.get(cluster);
      const shared = what === 'L2 table' && other === what;
      if (other && !shared) report('overlap', `the ${what} at ${offset} overlaps the ${other}`);
      else metadata.set(cluster, what);
      isMetadata[cluster] = 1;
      counts[cluster]!++;
    }
  }

  function addEntry(table: Buffer, at: number, times: number): void {
    let entry: L2Entry;
    try {
      entry = readEntry(table, at, geometry);
    } catch (error) {
      return report('broken', explain(error).reason);
    }
    for (const cluster of clustersOf(entry, geometry)) {
      const other = metadata.get(cluster);
      if (other) report('overlap', `data overlaps the ${other} at ${cluster * clusterSize}`);
      if (cluster < clusters) counts[cluster]! += times;
      else report('broken', `data at ${entry.host} is past the end of the file`);
    }
  }

  function addTable(scan: TableScan, times: number): void {
    const found = scan.decode();
    for (let slot = 0; slot < found.length; slot++) {
      const cluster = found[slot]!;
      if (cluster === NOWHERE) continue;
      if (cluster !== UNUSUAL && cluster < clusters && !isMetadata[cluster]) counts[cluster]! += times;
      else addEntry(scan.bytes, slot * entrySize, times);
    }
  }

  for await (const structure of structuresOf(file, header)) addStructure(structure);
  more.forEach(addStructure);
  const scan = new TableScan(geometry);
  for (const [offset, times] of tables) {
    await pause(signal);
    await file.read(scan.bytes, offset);
    addTable(scan, times);
  }
  return { counts, metadata };
}
