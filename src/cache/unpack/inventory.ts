// What the unpack cache holds, result by result.
import { lstat, readdir, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { roomTakenBy, type CachedPart, type Inventory } from '../../sources/file/cache-folder.js';
import { CLEAR_FILE, FOLDER, OUR_FILE, PART, RESULT } from './folder.js';

export function unpackInventory(cache: string): Inventory {
  const root = resolve(cache, FOLDER);
  return {
    root,
    async parts() {
      const parts = new Map<string, CachedPart>();
      for (const file of await readdir(root)) {
        const [, name, unfinished] = OUR_FILE.exec(file) ?? CLEAR_FILE.exec(file) ?? [];
        const stats = name && (await lstat(join(root, file)).catch(() => undefined));
        if (!stats || parts.get(name)?.complete) continue;
        const outdated = CLEAR_FILE.test(file);
        parts.set(name, { room: roomTakenBy(stats), used: stats.mtimeMs, complete: !unfinished, outdated });
      }
      return parts;
    },
    async remove(part) {
      for (const suffix of [RESULT, PART, '', '.part']) await rm(join(root, part + suffix), { force: true });
    },
  };
}
