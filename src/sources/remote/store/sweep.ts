// Eviction, least recently used first. A chunk's time of change is when it was last used.
// Any number of processes may sweep at once, and a sweep's memory does not grow with the cache.
import type { Stats } from 'node:fs';
import { lstat, opendir, rmdir, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { roomTakenBy } from '../../file/cache-folder.js';
import { CHUNK_NAME, LATEST, OBJECT_NAME, RECORD_NAME } from './layout.js';

/** Ages that differ by less than about 1% count as equal. */
const BANDS_PER_DOUBLING = 64;

const ignore = (): undefined => undefined;

async function* pathsIn(folder: string, names: RegExp): AsyncIterable<string> {
  for await (const { name } of (await opendir(folder).catch(ignore)) ?? []) {
    if (names.test(name)) yield join(folder, name);
  }
}

async function* chunksIn(folder: string): AsyncIterable<[path: string, stats: Stats]> {
  for await (const path of pathsIn(folder, CHUNK_NAME)) {
    const stats = await lstat(path).catch(ignore);
    if (stats) yield [path, stats];
  }
}

/** Deletes chunks until the rest take no more than `targetFor` allows, which is told what all take now. */
export async function sweep(root: string, targetFor: (taken: number) => number): Promise<void> {
  const now = Date.now();
  const bandOf = ({ mtimeMs }: Stats): number =>
    Math.floor(Math.log2(1 + Math.max(0, now - mtimeMs)) * BANDS_PER_DOUBLING);
  const bytesByBand: number[] = [];
  for await (const folder of pathsIn(root, OBJECT_NAME)) {
    for await (const [, stats] of chunksIn(folder)) {
      bytesByBand[bandOf(stats)] = (bytesByBand[bandOf(stats)] ?? 0) + roomTakenBy(stats);
    }
  }
  // Younger bands stay and older ones go. The one between stays as far as there is room.
  let [room, edge] = [targetFor(bytesByBand.reduce((sum, bytes) => sum + bytes, 0)), 0];
  while (edge < bytesByBand.length && (bytesByBand[edge] ?? 0) <= room) room -= bytesByBand[edge++] ?? 0;
  if (edge === bytesByBand.length) return;
  for await (const folder of pathsIn(root, OBJECT_NAME)) {
    let kept = false;
    for await (const [path, stats] of chunksIn(folder)) {
      const band = bandOf(stats);
      if (band === edge) room -= roomTakenBy(stats);
      if (band < edge || (band === edge && room >= 0)) kept = true;
      else await unlink(path).catch(ignore);
    }
    const latest = await lstat(join(folder, LATEST)).catch(ignore);
    if (kept || (latest && bandOf(latest) < edge)) continue;
    for await (const path of pathsIn(folder, RECORD_NAME)) await unlink(path).catch(ignore);
    await rmdir(folder).catch(ignore);
  }
}
