// The folder of a cache that outlasts the process.
import type { Stats } from 'node:fs';
import { mkdir, stat } from 'node:fs/promises';
import { explain } from '../../base/error.js';
import { printable } from '../../base/text.js';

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

/** The room that a file takes, without its holes. */
export const roomTakenBy = ({ blocks }: Stats): number => blocks * STAT_BLOCK;
