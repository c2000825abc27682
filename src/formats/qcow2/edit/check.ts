// Compares the refcounts and "copied" flags with what the tables say, counting as qemu-img does.
import type { Disk } from '../../../disk/disk.js';
import { explain } from '../../../base/error.js';
import { pause } from '../../../disk/io.js';
import { takeCensus } from '../metadata/census.js';
import { hasReservedBits, readEntry, readPointer, writeEntry, type L2Entry } from '../metadata/entry.js';
import { geometryOf, type Header } from '../metadata/header.js';
import { HIGH, LIMITS, POINTER_SIZE, SNAPSHOT_EXTRA } from '../layout.js';
import { readRefTable, takeCounts, type RefTable } from '../metadata/refcount-layout.js';
import { readSnapshots } from '../metadata/snapshots.js';
import { readL1, refcountStructures } from '../metadata/structures.js';
import { NOWHERE, TableScan, UNUSUAL } from '../metadata/table-scan.js';
import type { L1 } from '../read/tables.js';

export interface Findings {
  corruptions: number;
  leaks: number;
  /** The corruptions that no repair can mend, since what a reference meant is lost. */
  beyondRepair: number;
  /** The corruptions that are only a right flag beside a leaked refcount. */
  flagsOfLeaks: number;
  imageEndOffset: number;
  totalClusters: number;
  allocatedClusters: number;
  fragmentedClusters: number;
  compressedClusters: number;
}

type Complain = (kind: 'corruptions' | 'leaks', problem: string) => void;

/** The stored refcount of each cluster of the file. A block that cannot be read counts nothing. */
async function storedCounts(file: Disk, header: Header, table: RefTable | undefined): Promise<Uint32Array> {
  const { clusterSize, perRefBlock, refcountBits } = geometryOf(header);
  const counts = new Uint32Array(Math.ceil(file.size / clusterSize));
  const block = Buffer.alloc(clusterSize);
  for (let first = 0; first < counts.length; first += perRefBlock) {
    const offset = table?.blocks[first / perRefBlock];
    if (!offset || offset % clusterSize !== 0 || offset + clusterSize > file.size) continue;
    await file.read(block, offset);
    takeCounts(block, refcountBits, counts.subarray(first));
  }
  return counts;
}

function compareCounts(stored: Uint32Array, counts: Uint32Array, complain: Complain): void {
  for (let cluster = 0; cluster < counts.length; cluster++) {
    const count = stored[cluster]!;
    const wanted = counts[cluster]!;
    if (count !== wanted)
      complain(
        count > wanted ? 'leaks' : 'corruptions',
        `cluster ${cluster} has refcount ${count} and ${wanted} references`,
      );
  }
}

/** Counts a table's clusters into `findings`. Returns the slots whose flags disagree with the `stored` refcounts. */
function countClusters(scan: TableScan, stored: Uint32Array, findings: Findings): number[] {
  const { clusters } = scan;
  const misflagged: number[] = [];
  let next = 0;
  for (let slot = 0; slot < clusters.length; slot++) {
    const cluster = clusters[slot]!;
    if (cluster === NOWHERE) continue;
    if (scan.isCopied(slot) !== (cluster < stored.length && stored[cluster] === 1)) misflagged.push(slot);
    findings.allocatedClusters++;
    if (next !== 0 && cluster !== next) findings.fragmentedClusters++;
    next = cluster + 1;
  }
  return misflagged;
}

/** Checks the bits of every L1 and L2 entry, and counts the current disk's clusters into `findings`. */
async function checkEntries(
  file: Disk,
  header: Header,
  { stored, counts }: Record<'stored' | 'counts', Uint32Array>,
  findings: Findings,
  complain: Complain,
  signal?: AbortSignal,
): Promise<void> {
  const geometry = geometryOf(header);
  const { clusterSize, entrySize, external } = geometry;
  const checkFlag = (
    what: string,
    host: number,
    copied: boolean,
    count = stored[host / clusterSize] ?? 0,
  ): void => {
    if (copied === (count === 1)) return;
    if (count > 1 && counts[host / clusterSize] === 1) findings.flagsOfLeaks++;
    complain(
      'corruptions',
      `the ${what} at ${host} has refcount ${count}, and is ${copied ? '' : 'not '}flagged as unshared`,
    );
  };
  const scan = new TableScan(geometry);
  const [table, canonical] = [scan.bytes, Buffer.alloc(entrySize)];
  const seen = new Set<number>();

  /** Gives nothing for an entry that cannot be followed, which the census has reported. */
  function checkUnusual(host: number, at: number): L2Entry | undefined {
    let entry: L2Entry;
    try {
      entry = readEntry(table, at, geometry);
    } catch {
      return undefined;
    }
    writeEntry(canonical, 0, entry, geometry);
    if (canonical.some((byte, index) => byte !== table[at + index]))
      complain('corruptions', `the L2 entry at ${host + at} has bits set that must not be`);
    return entry;
  }

  function checkL2(host: number, active: boolean): void {
    const clusters = scan.decode();
    for (let slot = clusters.indexOf(UNUSUAL); slot >= 0; slot = clusters.indexOf(UNUSUAL, slot + 1)) {
      const entry = checkUnusual(host, slot * entrySize);
      clusters[slot] = NOWHERE;
      if (!active || !entry || (!entry.host && !entry.copied)) continue;
      if (entry.packed) {
        findings.allocatedClusters++;
        findings.compressedClusters++;
        findings.fragmentedClusters++;
      } else if (external) {
        // A data file's clusters lie where the guest has them, from 0 on, and have no refcounts.
        clusters[slot] = slot + 1;
        checkFlag('data', entry.host, entry.copied, 1);
      } else clusters[slot] = Math.min(entry.host / clusterSize, LIMITS.countedClusters);
    }
    if (!active) return;
    const misflagged = countClusters(scan, stored, findings);
    for (const slot of external ? [] : misflagged)
      checkFlag('data', clusters[slot]! * clusterSize, scan.isCopied(slot));
  }

  /** Only under the active table do the "copied" flags have to be right. */
  async function checkL1(l1: L1, active: boolean): Promise<void> {
    const pointers = await readL1(file, l1);
    for (let at = 0; at < pointers.length; at += POINTER_SIZE) {
      if (hasReservedBits(pointers, at, { high: HIGH.copied }))
        complain('corruptions', `the L1 entry at ${l1.l1Offset + at} has bits set that must not be`);
      const { host, copied } = readPointer(pointers, at);
      if (host === 0 || host % clusterSize !== 0 || host + clusterSize > file.size) continue;
      if (active) checkFlag('L2 table', host, copied);
      if (seen.has(host)) continue;
      seen.add(host);
      await pause(signal);
      await file.read(table, host);
      checkL2(host, active);
    }
  }

  await checkL1(header, true);
  for (const [index, snapshot] of (await readSnapshots(file, header)).snapshots.entries()) {
    if (header.version > 2 && snapshot.extraLength < SNAPSHOT_EXTRA.size)
      complain('corruptions', `entry ${index} of the snapshot table lacks the disk's size`);
    await checkL1(snapshot, false);
  }
}

/** Tells `tell` of each problem. Throws if the check itself cannot go on. */
export async function checkQcow2(
  file: Disk,
  header: Header,
  tell: Complain,
  signal?: AbortSignal,
): Promise<Findings> {
  const { clusterSize } = geometryOf(header);
  const findings: Findings = {
    ...{ corruptions: 0, leaks: 0, beyondRepair: 0, flagsOfLeaks: 0, imageEndOffset: 0 },
    ...{ allocatedClusters: 0, fragmentedClusters: 0, compressedClusters: 0 },
    totalClusters: Math.ceil(header.size / clusterSize),
  };
  const complain: Complain = (kind, problem) => {
    findings[kind]++;
    tell(kind, problem);
  };
  const refTable = await readRefTable(file, header).catch((error: unknown) => {
    complain('corruptions', explain(error).reason);
    return undefined;
  });
  const more = refTable ? refcountStructures(refTable, clusterSize) : [];
  const { counts } = await takeCensus(
    file,
    header,
    (kind, problem, structure) => {
      complain('corruptions', problem);
      // A repair makes the refcounts anew.
      if (kind === 'broken' && !more.includes(structure!)) findings.beyondRepair++;
    },
    { more, signal },
  );
  const stored = await storedCounts(file, header, refTable);
  findings.imageEndOffset =
    (Math.max(counts.findLastIndex(Boolean), stored.findLastIndex(Boolean)) + 1) * clusterSize;
  if (!Buffer.from(stored.buffer).equals(Buffer.from(counts.buffer, 0, counts.byteLength)))
    compareCounts(stored, counts, complain);
  await checkEntries(file, header, { stored, counts }, findings, complain, signal);
  return findings;
}
