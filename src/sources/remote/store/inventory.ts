// What the remote cache holds, object by object.
import { lstat, rm } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { roomTakenBy, type CachedPart, type Inventory } from '../../file/cache-folder.js';
import { CacheEntry, readRecord } from './entry.js';
import { FORMAT_FOLDER, LATEST, OBJECT_NAME, STARTS } from './layout.js';
import { chunksIn, pathsIn } from './sweep.js';

async function partIn(folder: string): Promise<CachedPart> {
  const opened = await lstat(join(folder, LATEST)).catch(() => undefined);
  let [room, used] = [0, opened?.mtimeMs ?? 0];
  for await (const [, stats] of chunksIn(folder))
    [room, used] = [room + roomTakenBy(stats), Math.max(used, stats.mtimeMs)];
  const latest = await readRecord(folder, LATEST);
  const held = latest ? await new CacheEntry(folder, latest).bytesHeld() : 0;
  const size = latest?.size ?? 0;
  return { room, used, size, held: Math.min(held, size), complete: latest !== undefined && held >= size };
}

export function remoteInventory(cache: string): Inventory {
  const root = resolve(cache, FORMAT_FOLDER);
  return {
    root,
    async parts() {
      const parts = new Map<string, CachedPart>();
      for await (const folder of pathsIn(root, OBJECT_NAME))
        parts.set(basename(folder), await partIn(folder));
      return parts;
    },
    async remove(part) {
      for (const path of [join(root, part), join(root, STARTS, part)])
        await rm(path, { recursive: true, force: true });
    },
  };
}
