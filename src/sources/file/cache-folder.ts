// The folder of a cache that outlasts the process.
import type { Stats } from 'node:fs';
import { mkdir, stat } from 'node:fs/promises';
import { explain } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import { nativeIo } from '../../native/io.js';

export const [PRIVATE_FOLDER, PRIVATE_FILE] = [0o700, 0o600];
const OTHERS_MAY_WRITE = 0o022;
const STAT_BLOCK = 512;

/** Throws unless the folder is the user's alone, since a cache's checksums find damage and not forgery. */
export async function checkCacheFolder(path: string, { create = true } = {}): Promise<Stats> {
  if (create) await mkdir(path, { recursive: true, mode: PRIVATE_FOLDER });
  const stats = await stat(path);
  if (stats.uid !== process.geteuid!() || stats.mode & OTHERS_MAY_WRITE)
    throw new Error('another user may write to it');
  return stats;
}

export function cannotUseCache(folder: string, error: unknown): string {
  return `cannot use the cache ${printable(folder)}: ${explain(error).reason}`;
}

/** A remote object, or the result of a pass. */
export interface CachedPart {
  room: number;
  /** When it was last used, in milliseconds. */
  used: number;
  complete: boolean;
  /** Of a remote object's latest version, and how much of that is here. */
  size?: number;
  held?: number;
  /** Set if it is in a format that is no longer read. */
  outdated?: boolean;
}

export interface Inventory {
  root: string;
  parts(): Promise<Map<string, CachedPart>>;
  remove(part: string): Promise<void>;
}

const byteOf = (part: string): number => Number.parseInt(part.slice(0, 8), 16) >>> 1;

/** Locks one byte of the open folder, so that a thousand parts need one descriptor. It holds until that is closed. */
export function markInUse(folder: number, part: string): void {
  nativeIo.lockByte(folder, byteOf(part));
}

/** By whoever has the folder open under another descriptor. */
export function isMarkedInUse(folder: number, part: string): boolean {
  return nativeIo.probeByte(folder, byteOf(part)) === 1;
}

/** What to say of a cache that cannot keep to its size. `flag` sets that size. */
export function pinsLeaveNoRoom(pinned: number, limit: number, flag: string): string {
  const sizes = `pinned images take ${formatSize(pinned)} of the cache's ${formatSize(limit)}`;
  return `${sizes}, which leaves no room; raise ${flag}, or see "vdmount cache" for what to unpin`;
}

/** The room that a file takes, without its holes. */
export const roomTakenBy = ({ blocks }: Stats): number => blocks * STAT_BLOCK;
