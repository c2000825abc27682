// The last step of a rewrite but for the refcounts: the "copied" flags of the disk's tables are made to agree with them.
import { lengthened } from '../metadata/census.js';
import { clustersIn, readEntry, writeEntry } from '../metadata/entry.js';
import { geometryOf, type Geometry } from '../metadata/header.js';
import { NOWHERE, TableScan, UNUSUAL } from '../metadata/table-scan.js';
import { POINTER_SIZE } from '../layout.js';
import type { Rewrite } from './rewrite.js';

/** Tells whether the table has changed. Unusual entries also lose their reserved bits. */
function flagTable(scan: TableScan, counts: Uint32Array, geometry: Geometry): boolean {
  const { clusterSize, entrySize, external } = geometry;
  const clusters = scan.decode();
  let before: Buffer | undefined;
  let flipped = false;
  for (let slot = 0; slot < clusters.length; slot++) {
    const cluster = clusters[slot]!;
    if (cluster === UNUSUAL) {
      before ??= Buffer.from(scan.bytes);
      const entry = readEntry(scan.bytes, slot * entrySize, geometry);
      const copied =
        entry.packed || !entry.host ? entry.copied : external || counts[entry.host / clusterSize] === 1;
      writeEntry(scan.bytes, slot * entrySize, { ...entry, copied }, geometry);
    } else if (cluster !== NOWHERE && scan.isCopied(slot) !== (counts[cluster] === 1)) {
      scan.flipCopied(slot);
      flipped = true;
    }
  }
  return flipped || (before !== undefined && !before.equals(scan.bytes));
}

/** `counts` are the references in the draft. Returns them as they are once the tables that change have moved. */
export async function setCopiedFlags(draft: Rewrite, counts: Uint32Array): Promise<Uint32Array> {
  const { file, header, clusterSize } = draft;
  const geometry = geometryOf(header);
  const scan = new TableScan(geometry);
  const moves: { from: number; to: number; length: number }[] = [];
  const l1 = await draft.editPointers(header, async ({ host }) => {
    await file.read(scan.bytes, host);
    if (!flagTable(scan, counts, geometry)) return { host, copied: counts[host / clusterSize] === 1 };
    const to = await draft.put(scan.bytes);
    moves.push({ from: host, to, length: clusterSize });
    return { host: to, copied: true };
  });
  if (l1.l1Offset === header.l1Offset) return counts;
  moves.push({ from: header.l1Offset, to: l1.l1Offset, length: l1.l1Entries * POINTER_SIZE });
  draft.set(l1);
  const moved = lengthened(counts, Math.ceil(file.size / clusterSize));
  for (const { from, to, length } of moves) {
    for (const cluster of clustersIn(from, length, clusterSize)) moved[cluster]!--;
    for (const cluster of clustersIn(to, length, clusterSize)) moved[cluster]!++;
  }
  return moved;
}
