// A piece is a run of blocks that one request brings, and that then stays in memory for a while.
import { alignDown, alignUp, MiB } from '../../base/units.js';
import { awakeNow } from './awake.js';
import { BLOCK } from './store/layout.js';
import type { Link } from './link.js';
import type { LinkMeter } from './meter.js';

/** No piece crosses a multiple of this. */
export const LARGEST_PIECE = MiB;

/** Where one object's fetched blocks are kept. A range lies within one piece. Neither call fails. */
export interface BlockStore {
  /** Fills what it can, and tells for each block whether it did. */
  read(into: Buffer, offset: number): Promise<boolean[]>;
  /** `fleeting` is for what a long stream has brought faster than a store could keep it. */
  write(data: Buffer, offset: number, fleeting?: boolean): Promise<void>;
}

/** A remote object while it is open. */
export interface RemoteFile {
  /** Tells the object from the session's others, and stays the same when it is opened again. */
  readonly id: number;
  readonly size: number;
  /** Absent with --offline. */
  readonly link?: Link;
  /** Shared by the files of one server. */
  readonly meter: LinkMeter;
  readonly store?: BlockStore;
  readonly signal: AbortSignal;
  /** By block number. A block is in one piece at most, so it is never fetched twice at once. */
  readonly pieces: Map<number, Piece>;
  /** Whether a reader has missed the cache. Until then, reading ahead asks no server. */
  cold: boolean;
}

export interface Piece {
  readonly file: RemoteFile;
  readonly start: number;
  readonly end: number;
  /** Who wanted it first. */
  readonly cause: 'reader' | 'stream' | 'neighbour' | 'profile';
  readonly since: number;
  buffer?: Buffer;
  ready: boolean;
  /** Whether it is unlikely to be read again. */
  spent: boolean;
  /** Called once, when the piece is ready or has failed. A ready piece may be gone after the call. */
  waiters: ((error?: unknown) => void)[];
}

export function pieceAt(file: RemoteFile, offset: number): Piece | undefined {
  return file.pieces.get(Math.floor(offset / BLOCK));
}

/** Makes the longest piece that holds `offset`, which no piece does yet, and no block past `limit`. */
export function claim(
  file: RemoteFile,
  offset: number,
  limit: number,
  cause: Piece['cause'],
  since = awakeNow(),
): Piece {
  const start = alignDown(offset, BLOCK);
  const most = Math.min(alignUp(limit, BLOCK), alignUp(start + 1, LARGEST_PIECE));
  let end = start + BLOCK;
  while (end < most && !pieceAt(file, end)) end += BLOCK;
  const piece: Piece = {
    file,
    start,
    end: Math.min(end, file.size),
    cause,
    since,
    ready: false,
    spent: cause === 'reader',
    waiters: [],
  };
  for (let at = start; at < piece.end; at += BLOCK) file.pieces.set(at / BLOCK, piece);
  return piece;
}

/** Whether a guess may go to the file's server while less than `window` bytes are in flight there. */
export function hasRoom({ link, meter }: RemoteFile, window: number): boolean {
  if (!link) return true;
  if (link.server.failing) return false;
  // A capped server's last connection stays free for a reader.
  const connections = Math.max(1, link.connections - 1);
  return (
    meter.requestsInFlight === 0 || (meter.bytesInFlight < window && meter.requestsInFlight < connections)
  );
}

export function lengthOf({ start, end }: Piece): number {
  return end - start;
}
