// Puts a write's data into the file, and works out the entries that will show it.
import { isZero, withBuffer } from '../../../disk/buffers.js';
import type { Disk, WritableDisk } from '../../../disk/disk.js';
import { joinAll, readPadded } from '../../../disk/io.js';
import { bitRange, clustersOf, type Entry } from '../metadata/entry.js';
import { inconsistent } from './guard.js';
import type { Changes, Writing, WritableTables } from './writable-tables.js';

export interface Target {
  tables: WritableTables;
  /** Where stored clusters lie. */
  data: WritableDisk;
  /** The guest's disk, read without locks: the caller holds those. */
  current: Disk;
}

export interface Placed extends Changes {
  /** Clusters that were taken for this write. */
  taken: number[];
  /** Whether a power cut would lose old data, should the entries reach the disk before what was written. */
  risky: boolean;
  /** Whether whole clusters that came from the parent were replaced unread, so that it decides the risk. */
  hidesParent: boolean;
}

/**
 * The part of a write that falls into one cluster, or into several whole ones that are alike and lie together in the
 * file. Positions count from the start of each cluster.
 */
interface Piece {
  cluster: number;
  count: number;
  /** The first cluster's entry. */
  old: Entry;
  from: number;
  to: number;
  /** The subclusters that have to be written whole: none for a write in place. */
  fillFrom: number;
  fillTo: number;
  /** The cluster's offset in the data file. */
  host: number;
  /** Whether it is newly taken, and so holds zeros. */
  fresh: boolean;
}

function pieceOf({ tables }: Target, cluster: number, old: Entry, from: number, to: number): Piece {
  const { clusterSize, subclusters, external } = tables.geometry;
  const unit = clusterSize / subclusters;
  const [first, end] = [Math.floor(from / unit), Math.ceil(to / unit)];
  const host = external ? cluster * clusterSize : old.host;
  const fresh = !old.copied && !external;
  const piece = { cluster, count: 1, old, from, to, fillFrom: 0, fillTo: 0, host, fresh };
  if (old.copied && (bitRange(first, end) & ~old.stored) === 0) return piece;
  // A cluster that moves takes all its data along.
  const moves = !old.copied && (old.packed > 0 || old.stored !== 0);
  piece.fillFrom = moves ? 0 : first * unit;
  piece.fillTo = moves ? clusterSize : end * unit;
  return piece;
}

/** Writes a piece along with the old data around it. Tells whether there was any. */
function fillAround(target: Target, piece: Piece, bytes: Buffer): Promise<boolean> {
  const { cluster, from, fillFrom, fillTo, host, fresh } = piece;
  const { clusterSize, external } = target.tables.geometry;
  const offset = cluster * clusterSize + fillFrom;
  // A data file ends with the disk.
  const length = Math.min(fillTo - fillFrom, external ? target.current.size - offset : Infinity);
  return withBuffer(length, async (filled) => {
    await readPadded(target.current, filled, offset);
    if (fresh && isZero(filled)) {
      await target.data.write(bytes, host + from);
      return false;
    }
    bytes.copy(filled, from - fillFrom);
    await target.data.write(filled, host + fillFrom);
    return true;
  });
}

async function writePieces(target: Target, pieces: Piece[], data: Buffer, placed: Placed): Promise<void> {
  const work: Promise<unknown>[] = [];
  const straight: { start: number; end: number; at: number; fresh: boolean }[] = [];
  let start = 0;
  for (const piece of pieces) {
    const { count, old, from, to, fillFrom, fillTo, host, fresh } = piece;
    const end = start + count * (to - from);
    if (fillTo > 0 && (fillFrom < from || fillTo > to)) {
      work.push(fillAround(target, piece, data.subarray(start, end)).then((any) => (placed.risky ||= any)));
    } else {
      if (fillTo > 0 && (!fresh || old.packed || old.stored)) placed.risky = true;
      if (fillTo > 0 && ~old.zero & bitRange(0, target.tables.geometry.subclusters))
        placed.hidesParent = true;
      const last = straight.at(-1);
      const adjoins = last?.end === start && last.at + start - last.start === host + from;
      if (adjoins && last.fresh === fresh) last.end = end;
      else straight.push({ start, end, at: host + from, fresh });
    }
    start = end;
  }
  for (const run of straight) {
    if (run.fresh) target.data.willFill?.(run.at, run.end - run.start);
    work.push(target.data.write(data.subarray(run.start, run.end), run.at));
  }
  await joinAll(work);
}

async function piecesOf(target: Target, { guard }: Writing, offset: number, end: number): Promise<Piece[]> {
  const { tables } = target;
  const { geometry } = tables;
  const { clusterSize, external } = geometry;
  const pieces: Piece[] = [];
  for (let cluster = Math.floor(offset / clusterSize); cluster * clusterSize < end;) {
    const start = cluster * clusterSize;
    const table = tables.table(cluster);
    const found = tables.entry(cluster, table);
    const old = found instanceof Promise ? await found : found;
    const piece = pieceOf(
      target,
      cluster,
      old,
      Math.max(0, offset - start),
      Math.min(clusterSize, end - start),
    );
    // Clusters that are in the file and change their entries are rare, and go one by one.
    const mayRepeat = piece.fillTo === 0 || (old.host === 0 && !old.packed);
    // After a wait, `table` may no longer be the one in use.
    const waited = table instanceof Promise || found instanceof Promise;
    if (mayRepeat && piece.to - piece.from === clusterSize && !waited)
      piece.count = tables.alike(cluster, table, Math.floor((end - start) / clusterSize));
    for (const first of clustersOf(old, geometry)) {
      for (let held = first; held < first + piece.count; held++) guard.check(held, 'data');
    }
    const last = old.host && old.host + (piece.count - 1) * clusterSize;
    if (!external && last >= target.data.size) throw inconsistent('data lies past the end of the file');
    pieces.push(piece);
    cluster += piece.count;
  }
  return pieces;
}

/** Gives the fresh pieces their places, cutting them wherever the clusters that were taken do not follow each other. */
function housed(pieces: Piece[], taken: number[], clusterSize: number): Piece[] {
  const result: Piece[] = [];
  let next = 0;
  for (const piece of pieces) {
    if (!piece.fresh) result.push(piece);
    for (let done = 0; piece.fresh && done < piece.count;) {
      const first = taken[next]!;
      let count = 1;
      while (done + count < piece.count && taken[next + count] === first + count) count++;
      result.push({ ...piece, cluster: piece.cluster + done, count, host: first * clusterSize });
      done += count;
      next += count;
    }
  }
  return result;
}

/** The caller holds the clusters exclusively, and stores the entries. */
export async function place(target: Target, writing: Writing, data: Buffer, offset: number): Promise<Placed> {
  const { tables } = target;
  const { geometry } = tables;
  const { clusterSize, subclusters, perTable } = geometry;
  let pieces = await piecesOf(target, writing, offset, offset + data.length);

  const placed: Placed = { entries: [], dropped: [], taken: [], risky: false, hidesParent: false };
  let owned = -1;
  let needed = 0;
  for (const { cluster, count, fillTo, fresh } of pieces) {
    if (fillTo === 0) continue;
    if (owned !== (owned = Math.floor(cluster / perTable))) await tables.own(cluster, writing);
    if (fresh) needed += count;
  }
  if (needed > 0) {
    placed.taken = await writing.allocator.take(needed);
    pieces = housed(pieces, placed.taken, clusterSize);
  }
  try {
    await writePieces(target, pieces, data, placed);
  } catch (error) {
    tables.drop(placed.taken);
    throw error;
  }

  const unit = clusterSize / subclusters;
  for (const { cluster, count, old, fillFrom, fillTo, host, fresh } of pieces) {
    if (fillTo === 0) continue;
    const bits = bitRange(fillFrom / unit, fillTo / unit);
    const [stored, zero] = [old.stored | bits, old.zero & ~bits];
    for (let n = 0; n < count; n++)
      placed.entries.push([
        cluster + n,
        { host: host + n * clusterSize, copied: true, packed: 0, stored, zero },
      ]);
    if (fresh) placed.dropped.push(...clustersOf(old, geometry));
  }
  return placed;
}
