// Eviction, least recently used first. A chunk's time of change is when it was last used.
// Any number of processes may sweep at once, and a sweep's memory does not grow with the cache.
import type { Stats } from 'node:fs';
import { lstat, opendir, rmdir, unlink } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { roomTakenBy } from '../../file/cache-folder.js';
import type { CacheNames } from '../../file/cache-names.js';
import { readRecord } from './entry.js';
import { CHUNK_NAME, LATEST, OBJECT_NAME, RECORD_NAME } from './layout.js';

/** Ages that differ by less than about 1% count as equal. */
const BANDS_PER_DOUBLING = 64;

const ignore = (): undefined => undefined;

export async function* pathsIn(folder: string, names: RegExp): AsyncIterable<string> {
  for await (const { name } of (await opendir(folder).catch(ignore)) ?? []) {
    if (names.test(name)) yield join(folder, name);
  }
}

export async function* chunksIn(folder: string): AsyncIterable<[path: string, stats: Stats]> {
  for await (const path of pathsIn(folder, CHUNK_NAME)) {
    const stats = await lstat(path).catch(ignore);
    if (stats) yield [path, stats];
  }
}

/** Tells which chunks a pin keeps: those of the versions that a mount or an overlay can still be given. */
async function keptByPin(folder: string): Promise<(chunk: string) => boolean> {
  const versions = new Set<string | undefined>();
  for await (const path of pathsIn(folder, RECORD_NAME))
    versions.add((await readRecord(folder, basename(path)))?.version.toString('hex'));
  return (chunk) => versions.has(basename(chunk).split('.')[0]);
}

/** The room that pins keep in these objects. */
export async function pinnedRoom(root: string, objects: Iterable<string>): Promise<number> {
  let room = 0;
  for (const object of objects) {
    const isKept = await keptByPin(join(root, object));
    for await (const [path, stats] of chunksIn(join(root, object)))
      if (isKept(path)) room += roomTakenBy(stats);
  }
  return room;
}

/** Deletes chunks that no pin keeps, until the rest of those take no more than `targetFor` allows. */
export async function sweep(
  root: string,
  names: CacheNames,
  targetFor: (taken: { evictable: number; pinned: number }) => number,
): Promise<void> {
  let pins = names.pinnedParts();
  const keptIn = async (folder: string): Promise<(chunk: string) => boolean> =>
    pins.has(basename(folder)) ? keptByPin(folder) : () => false;
  let pinned = 0;
  const now = Date.now();
  const bandOf = ({ mtimeMs }: Stats): number =>
    Math.floor(Math.log2(1 + Math.max(0, now - mtimeMs)) * BANDS_PER_DOUBLING);
  const bytesByBand: number[] = [];
  for await (const folder of pathsIn(root, OBJECT_NAME)) {
    const isKept = await keptIn(folder);
    for await (const [path, stats] of chunksIn(folder)) {
      if (isKept(path)) pinned += roomTakenBy(stats);
      else bytesByBand[bandOf(stats)] = (bytesByBand[bandOf(stats)] ?? 0) + roomTakenBy(stats);
    }
  }
  // Younger bands stay and older ones go. The one between stays as far as there is room.
  const evictable = bytesByBand.reduce((sum, bytes) => sum + bytes, 0);
  let [room, edge] = [targetFor({ evictable, pinned }), 0];
  while (edge < bytesByBand.length && (bytesByBand[edge] ?? 0) <= room) room -= bytesByBand[edge++] ?? 0;
  if (edge === bytesByBand.length) return;
  // Counting may have taken long.
  pins = names.pinnedParts();
  const gone = new Set<string>();
  for await (const folder of pathsIn(root, OBJECT_NAME)) {
    const isKept = await keptIn(folder);
    let kept = pins.has(basename(folder));
    for await (const [path, stats] of chunksIn(folder)) {
      if (isKept(path)) continue;
      const band = bandOf(stats);
      if (band === edge) room -= roomTakenBy(stats);
      if (band < edge || (band === edge && room >= 0)) kept = true;
      else await unlink(path).catch(ignore);
    }
    const latest = await lstat(join(folder, LATEST)).catch(ignore);
    if (kept || (latest && bandOf(latest) < edge)) continue;
    for await (const path of pathsIn(folder, RECORD_NAME)) await unlink(path).catch(ignore);
    await rmdir(folder).then(() => gone.add(basename(folder)), ignore);
  }
  names.forgetParts(gone);
}
