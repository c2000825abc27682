// Counts the references to every cluster by walking the tables. Refcounts are rebuilt and checked from this.
import type { Disk } from '../../../disk/disk.js';
import { explain, unsupported } from '../../../base/error.js';
import { pause } from '../../../disk/io.js';
import { clustersIn, clustersOf, readEntry, type L2Entry } from './entry.js';
import { geometryOf, type Header } from './header.js';
import { LIMITS } from '../layout.js';
import { NOWHERE, TableScan } from './table-scan.js';
import { whyMisplaced, structuresOf, type Structure } from './structures.js';

/** `broken`: a reference that leads nowhere. `overlap`: two uses of one cluster that cannot both be right. */
export type Report = (kind: 'broken' | 'overlap', problem: string, structure?: Structure) => void;

export interface Census {
  /** By cluster of the file. */
  counts: Uint32Array;
  metadata: Map<number, Structure['what']>;
}

/** How many more clusters `lengthened` has room for. Memory that is never touched costs nothing. */
const SPARE = 2 ** 16;

function newCounts(clusters: number): Uint32Array {
  // Untouched pages would fault twice, first for the read and then for the write.
  return new Uint32Array(clusters + SPARE).subarray(0, clusters).fill(0);
}

/** A census's counts, for a file that has grown to at least so many clusters. The old array must not be used again. */
export function lengthened(counts: Uint32Array, clusters: number): Uint32Array {
  if (clusters <= counts.length) return counts;
  if (clusters * counts.BYTES_PER_ELEMENT <= counts.buffer.byteLength)
    return new Uint32Array(counts.buffer, 0, clusters);
  const longer = newCounts(clusters);
  longer.set(counts);
  return longer;
}

/** Counts a table's ordinary references to data. Returns the slots of all others. */
function countData(found: Int32Array, counts: Uint32Array, isMetadata: Uint8Array, times: number): number[] {
  const others: number[] = [];
  for (let slot = 0; slot < found.length; slot++) {
    const cluster = found[slot]!;
    if (cluster > NOWHERE && cluster < counts.length && isMetadata[cluster] === 0) counts[cluster]! += times;
    else if (cluster !== NOWHERE) others.push(slot);
  }
  return others;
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
  const counts = newCounts(clusters);
  const metadata: Census['metadata'] = new Map();
  const isMetadata = new Uint8Array(clusters);
  /** How many L1 entries point to each L2 table. */
  const tables = new Map<number, number>();

  function addStructure(structure: Structure): void {
    const { what, offset, length } = structure;
    const problem = whyMisplaced(structure, file, clusterSize);
    if (problem) return report('broken', problem, structure);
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

  for await (const structure of structuresOf(file, header)) addStructure(structure);
  more.forEach(addStructure);
  const scan = new TableScan(geometry);
  for (const [offset, times] of tables) {
    await pause(signal);
    await file.read(scan.bytes, offset);
    for (const slot of countData(scan.decode(), counts, isMetadata, times))
      addEntry(scan.bytes, slot * entrySize, times);
  }
  return { counts, metadata };
}
