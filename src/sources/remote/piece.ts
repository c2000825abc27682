// A piece is a run of blocks that one request brings, and that then stays in memory for a while.
import { alignDown, alignUp, MiB } from '../../disk/units.js';
import type { Cached } from './cache/index.js';
import { BLOCK } from './cache/layout.js';
import type { Link } from './link.js';

/** No piece crosses a multiple of this. */
export const LARGEST_PIECE = MiB;

/** A remote object while it is open. */
export interface RemoteFile {
  readonly size: number;
  /** Absent with --offline. */
  readonly link?: Link;
  readonly cached?: Cached;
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
  readonly cause: 'reader' | 'stream' | 'profile';
  readonly since: number;
  buffer?: Buffer;
  ready: boolean;
  /** Whether it is unlikely to be read again. */
  spent: boolean;
  /** Called once, when the piece is ready or has failed. A ready piece may be gone after the call. */
  waiters: ((error?: unknown) => void)[];
  /** How far into the profile it lies. */
  distance?: number;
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
  since = performance.now(),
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

export function lengthOf({ start, end }: Piece): number {
  return end - start;
}
