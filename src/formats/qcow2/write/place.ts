// Puts a write's data into the file, and works out the entries that will show it.
import { isZero, withBuffer } from '../../../disk/buffers.js';
import type { Disk, WritableDisk } from '../../../disk/disk.js';
import { joinAll, readPadded } from '../../../disk/io.js';
import { SECTOR } from '../../../base/units.js';
import type { Item } from '../log/records.js';
import { sortSectors } from '../log/sectors.js';
import { clustersOfRuns, takeFirst, type ClusterRun } from '../metadata/runs.js';
import { bitRange, clustersOf, type L2Entry } from '../metadata/entry.js';
import { inconsistent } from '../metadata/inconsistent.js';
import type { Changes, Writing, WritableTables } from './writable-tables.js';

export interface Target {
  tables: WritableTables;
  /** Where stored clusters lie. */
  data: WritableDisk;
  /** The guest's disk, read without locks: the caller holds those. */
  current: Disk;
}

export interface Placed extends Changes {
  /** For the write log: the sectors by which a replay can tell that the data has arrived, if there are such. */
  witnesses?: Item[];
}

/**
 * The part of a write that falls into one cluster, or into several whole ones that are alike and lie together in the
 * file. Positions count from the start of each cluster.
 */
interface Piece {
  cluster: number;
  count: number;
  /** The first cluster's entry. */
  old: L2Entry;
  from: number;
  to: number;
  /** The subclusters that have to be written whole: none for a write in place. */
  fillFrom: number;
  fillTo: number;
  /** The cluster's offset in the data file. */
  host: number;
  /** Whether it is newly taken, and so holds zeros. */
  fresh: boolean;
  /** Whether the write log may have witnesses in it. */
  logged: boolean;
}

function pieceOf({ tables }: Target, cluster: number, old: L2Entry, from: number, to: number): Piece {
  const { clusterSize, subclusters, external } = tables.geometry;
  const unit = clusterSize / subclusters;
  const [first, end] = [Math.floor(from / unit), Math.ceil(to / unit)];
  const host = external ? cluster * clusterSize : old.host;
  const fresh = !old.copied && !external;
  const logged = !fresh && tables.writeLog !== undefined && tables.isPending(cluster);
  const piece = { cluster, count: 1, old, from, to, fillFrom: 0, fillTo: 0, host, fresh, logged };
  if (old.copied && (bitRange(first, end) & ~old.stored) === 0) return piece;
  // A cluster that moves takes all its data along.
  const moves = !old.copied && (old.packed > 0 || old.stored !== 0);
  piece.fillFrom = moves ? 0 : first * unit;
  piece.fillTo = moves ? clusterSize : end * unit;
  return piece;
}

/** Comes before zeros are written over witnesses. Only whole sectors can be excused: a part may leave data beside it. */
async function excuse({ tables }: Target, blanked: Item[]): Promise<void> {
  const areWhole = blanked.every(({ offset, length }) => offset % SECTOR === 0 && length % SECTOR === 0);
  if (!areWhole || !(await tables.writeLog!.append(blanked))) await tables.commit();
}

/** All guest data reaches the file through here. The log must see the very bytes that are stored. */
function store(
  target: Target,
  placed: Placed,
  { fillTo, logged }: Piece,
  bytes: Buffer,
  at: number,
): Promise<void> {
  const witnesses = fillTo > 0 ? placed.witnesses : undefined;
  const blanked: Item[] = [];
  for (const run of witnesses || logged ? sortSectors(bytes, at) : []) {
    if (run.kind === 'filled') witnesses?.push(run);
    else if (logged) blanked.push(run);
  }
  if (blanked.length === 0) return target.data.write(bytes, at);
  return excuse(target, blanked).then(() => target.data.write(bytes, at));
}

/** Whether the subclusters that a piece adds to its old cluster hold something: another writer may have left it there. */
function holdsStaleData({ tables, data }: Target, { old, host, fillFrom, fillTo }: Piece): Promise<boolean> {
  const unit = tables.geometry.clusterSize / tables.geometry.subclusters;
  return withBuffer(fillTo - fillFrom, async (bytes) => {
    await readPadded(data, bytes, host + fillFrom);
    for (let at = 0; at < bytes.length; at += unit) {
      if (!((old.stored >>> ((fillFrom + at) / unit)) & 1) && !isZero(bytes, at, at + unit)) return true;
    }
    return false;
  });
}

/** Writes a piece along with the old data around it. */
function fillAround(target: Target, placed: Placed, piece: Piece, bytes: Buffer): Promise<void> {
  const { cluster, from, fillFrom, fillTo, host, fresh } = piece;
  const { clusterSize, external } = target.tables.geometry;
  const offset = cluster * clusterSize + fillFrom;
  // A data file ends with the disk.
  const length = Math.min(fillTo - fillFrom, external ? target.current.size - offset : Infinity);
  return withBuffer(length, async (filled) => {
    await readPadded(target.current, filled, offset);
    if (fresh && isZero(filled)) return store(target, placed, piece, bytes, host + from);
    bytes.copy(filled, from - fillFrom);
    return store(target, placed, piece, filled, host + fillFrom);
  });
}

function areAlike(a: Piece, b: Piece): boolean {
  return a.fresh === b.fresh && a.logged === b.logged && a.fillTo > 0 === b.fillTo > 0;
}

function writePieces(target: Target, placed: Placed, pieces: Piece[], data: Buffer): Promise<void> {
  const work: Promise<unknown>[] = [];
  const straight: { piece: Piece; start: number; end: number; at: number }[] = [];
  let start = 0;
  for (const piece of pieces) {
    const { count, from, to, fillFrom, fillTo, host } = piece;
    const end = start + count * (to - from);
    if (fillTo > 0 && (fillFrom < from || fillTo > to)) {
      work.push(fillAround(target, placed, piece, data.subarray(start, end)));
    } else {
      const last = straight.at(-1);
      const adjoins = last?.end === start && last.at + start - last.start === host + from;
      if (adjoins && areAlike(last.piece, piece)) last.end = end;
      else straight.push({ piece, start, end, at: host + from });
    }
    start = end;
  }
  for (const { piece, start, end, at } of straight) {
    if (piece.fresh) target.data.willFill?.(at, end - start);
    work.push(store(target, placed, piece, data.subarray(start, end), at));
  }
  return joinAll(work);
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
    for (const first of clustersOf(old, geometry)) guard.checkRun({ first, count: piece.count }, 'data');
    const last = old.host && old.host + (piece.count - 1) * clusterSize;
    if (!external && last >= target.data.size) throw inconsistent('data lies past the end of the file');
    pieces.push(piece);
    cluster += piece.count;
  }
  return pieces;
}

/** Gives the fresh pieces their places, cutting them wherever the clusters that were taken do not follow each other. */
function housed(pieces: Piece[], taken: ClusterRun[], clusterSize: number): Piece[] {
  const result: Piece[] = [];
  const left = [...taken];
  for (const piece of pieces) {
    if (!piece.fresh) result.push(piece);
    let { cluster } = piece;
    for (const { first, count } of piece.fresh ? takeFirst(left, piece.count) : []) {
      result.push({ ...piece, cluster, count, host: first * clusterSize });
      cluster += count;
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

  const placed: Placed = {
    entries: [],
    replaced: [],
    dropped: [],
    witnesses: writing.writeLog && [],
  };
  let owned = -1;
  let needed = 0;
  for (const piece of pieces) {
    const { cluster, count, fillTo, host, fresh } = piece;
    if (fillTo === 0) continue;
    if (owned !== (owned = Math.floor(cluster / perTable))) await tables.own(cluster, writing);
    if (fresh) needed += count;
    else if (placed.witnesses && host < writing.allocator.cleanFrom && (await holdsStaleData(target, piece)))
      placed.witnesses = undefined;
  }
  if (needed > 0) writing.allocator.admit(needed);
  const taken = needed > 0 ? await writing.allocator.take(needed) : [];
  if (needed > 0) pieces = housed(pieces, taken, clusterSize);
  try {
    await writePieces(target, placed, pieces, data);
  } catch (error) {
    tables.drop(clustersOfRuns(taken));
    writing.allocator.cleanFrom = Infinity;
    throw error;
  }

  const unit = clusterSize / subclusters;
  for (const { cluster, count, old, fillFrom, fillTo, host, fresh } of pieces) {
    if (fillTo === 0) continue;
    const bits = bitRange(fillFrom / unit, fillTo / unit);
    const [stored, zero] = [old.stored | bits, old.zero & ~bits];
    for (let n = 0; n < count; n++) {
      placed.entries.push([
        cluster + n,
        { host: host + n * clusterSize, copied: true, packed: 0, stored, zero },
      ]);
      placed.replaced.push(old);
    }
    if (fresh) placed.dropped.push(...clustersOf(old, geometry));
  }
  return placed;
}
