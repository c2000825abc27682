// The files around an image at a location. Each one that is opened has passed the reference policy.
import { readdir } from 'node:fs/promises';
import type { Disk, SourceDisk } from '../disk/disk.js';
import { explain, failureOf, hasCode } from '../base/error.js';
import { readBytes } from '../disk/io.js';
import { noteDoubt } from '../wrappers/candidate.js';
import { noteIncomplete } from '../wrappers/opener.js';
import { hasQuery, withFolderToken } from '../sources/http/folder-token.js';
import { openSource } from '../sources/index.js';
import { parseName } from '../sources/json-name.js';
import { describe, fileNameOf, resolvePath, type Location } from '../sources/location.js';
import { noteStanding, standingOf } from '../sources/standing.js';
import type { FileFacts } from './chain.js';
import type { Session } from './session.js';
import type { PlacedFile } from './peeled-file.js';
import { PartPool } from './parts.js';
import { admit, checkReference } from './policy.js';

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
    inode: stats?.ino,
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
): Omit<PlacedFile, 'file'> {
  async function openPart(
    to: Location,
    open: (place: Location, devices: boolean) => Promise<SourceDisk>,
  ): Promise<SourceDisk> {
    const { allowed: devices } = await checkReference(session, { from, to, role: 'segment', guessed });
    const withToken = withFolderToken(to, from);
    if (!withToken) return open(to, devices);
    noteStanding(session, withToken, standingOf(session, to));
    // The query may as well mean nothing to the other files, or be refused for them.
    return open(withToken, devices).catch((error: unknown) => {
      if (!hasCode(error, 'ENOENT', 'EACCES')) throw error;
      return open(to, devices).catch(() => Promise.reject(error as Error));
    });
  }
  const openUnlocked = (place: Location): Promise<SourceDisk> => openSource(place, session, { lock: false });
  async function openAsParent(name: string): Promise<SourceDisk> {
    const { location } = parseName(name, from);
    // A look shows nothing to anybody, and may find the proof that settles a doubt.
    await admit(session, { from, to: location, role: 'parent', guessed });
    return openUnlocked(location);
  }
  /** Looks at a file that need not exist. Some servers fail for every such name, so the caller judges a failure. */
  async function lookAt<T>(
    open: () => Promise<Disk>,
    look: (file: Disk) => Promise<T>,
    onUnclear: (error: unknown) => void,
  ): Promise<T | undefined> {
    try {
      const other = await open();
      return await look(other).finally(() => other.close());
    } catch (error) {
      session.signal.throwIfAborted();
      const failure = failureOf(error);
      if (failure === 'unanswered' || (failure === 'denied' && from.kind !== 'file')) onUnclear(error);
      return undefined;
    }
  }
  const ifUnanswered = (note: typeof noteDoubt) => (error: unknown) => {
    if (failureOf(error) !== 'unanswered') return;
    note({ log: session.log, label: describe(from) }, `it may be part of a set; ${explain(error).message}`);
  };
  const parts = new PartPool();
  session.defer(() => parts.close());
  return {
    name: fileNameOf(from),
    label: describe(from),
    log: session.log,
    isExport: from.kind === 'nbd',
    hasQuery: hasQuery(from),
    encoding: session.options.encoding,
    glance: (path, look, onUnclear = ifUnanswered(noteIncomplete)) =>
      lookAt(() => openPart(resolvePath(path, from), openUnlocked), look, onUnclear),
    async sibling(path) {
      const to = resolvePath(path, from);
      return parts.add(describe(to), () =>
        openPart(to, (place, devices) => openBytes(session, place, devices, files)),
      );
    },
    async list(folder = '.') {
      const place = resolvePath(folder, from);
      return from.kind === 'file' && place.kind === 'file'
        ? readdir(place.path).catch(() => undefined)
        : undefined;
    },
    peek: (name, length, side) =>
      lookAt(
        () => openAsParent(name),
        (other) => readSide(other, length, side),
        ifUnanswered(noteDoubt),
      ),
  };
}
