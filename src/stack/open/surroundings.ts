// The files around an image at a location. Each one that is opened has passed the reference policy.
import { readdir } from 'node:fs/promises';
import type { Disk, SourceDisk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { openSource } from '../../sources/index.js';
import { parseName } from '../../sources/json-name.js';
import { describe, fileNameOf, resolvePath, type Location } from '../../sources/location.js';
import type { FileFacts } from '../chain.js';
import type { Session } from '../session.js';
import type { Around } from './found.js';
import { PartPool } from './parts.js';
import { checkReference, type Reference } from './policy.js';

/** Opens the bytes at a location, and notes them as an input of the session and among `files`. The caller closes them. */
export async function openBytes(
  session: Session,
  location: Location,
  devices: boolean,
  files?: Map<string, FileFacts>,
): Promise<SourceDisk> {
  const file = await openSource(location, session, { devices, lock: !session.options.forceShare });
  const path = location.kind === 'file' ? location.path : undefined;
  const { size, stats, version } = file;
  session.sources.set(describe(location), { size, path });
  files?.set(describe(location), {
    size,
    version,
    modified: stats?.isFile() ? Math.round(stats.mtimeMs) : undefined,
  });
  return file;
}

/** The first or last `length` bytes of a file, or all of a shorter one. */
export function readSide(file: Disk, length: number, side: 'start' | 'end' = 'start'): Promise<Buffer> {
  const count = Math.min(length, file.size);
  return readBytes(file, side === 'start' ? 0 : file.size - count, count, `the ${side}`);
}

/** `guessed` is set for a parent whose format nobody vouches for. */
export function folderAround(
  session: Session,
  {
    location: from,
    guessed = false,
    files,
  }: { location: Location; guessed?: boolean; files?: Map<string, FileFacts> },
): Omit<Around, 'file'> {
  const check = (to: Location, role: Reference['role']): Promise<boolean> =>
    checkReference({ from, to, role, guessed }, session.options);
  const parts = new PartPool();
  session.defer(() => parts.close());
  return {
    name: fileNameOf(from),
    label: describe(from),
    log: session.log,
    async sibling(path) {
      const to = resolvePath(path, from);
      return parts.add(describe(to), async () => openBytes(session, to, await check(to, 'part'), files));
    },
    async list(folder = '.') {
      const place = resolvePath(folder, from);
      return from.kind === 'file' && place.kind === 'file'
        ? readdir(place.path).catch(() => undefined)
        : undefined;
    },
    async peek(name, length, side) {
      let other: Disk | undefined;
      try {
        const { location } = parseName(name, from);
        await check(location, 'parent');
        other = await openSource(location, session, { lock: false });
        return await readSide(other, length, side);
      } catch {
        return undefined;
      } finally {
        await other?.close();
      }
    },
  };
}
