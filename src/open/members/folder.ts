// A local folder as an archive, so that its disks are told from its other files by the same rules.
import { readdir, realpath, stat } from 'node:fs/promises';
import { join, posix } from 'node:path';
import { unsupported } from '../../base/error.js';
import { listMounts, MOUNT_TYPE } from '../../base/proc.js';
import { fromBytes } from '../../disk/compose.js';
import { openSource } from '../../sources/index.js';
import { describe, type FileLocation } from '../../sources/location.js';
import { MAX_MEMBERS } from '../../wrappers/archive.js';
import type { ArchiveFile } from '../../wrappers/wrapper.js';
import { sameFile } from '../files/same-file.js';
import { pooledFile } from '../parts.js';
import { checkReference } from '../policy.js';
import { withSession, type Session } from '../session.js';
import { folderAround } from '../surroundings.js';
import { fileAt } from '../wrappers.js';
import { allDisksIn, type AllDisks } from './all.js';
import { OpenArchive } from './index.js';

export interface FolderFile {
  location: FileLocation;
  size: number;
  /** Throws unless the policy lets it be opened. The user has named the folder, and not what its links lead to. */
  admit(): Promise<void>;
}

interface Listing {
  files: Map<string, FolderFile>;
  unread: AllDisks['doubtful'];
}

/** Hidden files, links to folders, our own mounts and the folder `except` are passed over. */
async function list(session: Session, root: string, except?: string): Promise<Listing> {
  const listing: Listing = { files: new Map(), unread: [] };
  const from: FileLocation = { kind: 'file', path: join(root, 'set') };
  const real = await realpath(root);
  // Listing an automount point might ask for the very mount that we are making.
  const mounts = listMounts().filter(({ type }) => type === MOUNT_TYPE || type === 'autofs');
  async function walk(folder: string): Promise<void> {
    session.signal.throwIfAborted();
    const entries = await readdir(join(root, folder), { withFileTypes: true });
    for (const entry of entries.sort((one, other) => (one.name < other.name ? -1 : 1))) {
      if (entry.name.startsWith('.')) continue;
      const path = posix.join(folder, entry.name);
      const to: FileLocation = { kind: 'file', path: join(root, path) };
      if (entry.isDirectory()) {
        if (mounts.some(({ mountpoint }) => mountpoint === join(real, path))) continue;
        if (except !== undefined && (await sameFile(to.path, except))) continue;
        await walk(path).catch((error: unknown) => listing.unread.push([path, error]));
      } else if (entry.isFile() || entry.isSymbolicLink()) {
        // What is wrong with it is told when it is opened.
        const stats = await stat(to.path).catch(() => undefined);
        const admit = async (): Promise<void> =>
          void (entry.isFile() || (await checkReference(session, { from, to, role: 'parent' })));
        if (!stats?.isDirectory()) listing.files.set(path, { location: to, size: stats?.size ?? 0, admit });
      }
      if (listing.files.size > MAX_MEMBERS) return;
    }
  }
  await walk('');
  session.signal.throwIfAborted();
  if (listing.files.size > MAX_MEMBERS) throw unsupported(`the folder has more than ${MAX_MEMBERS} files`);
  return listing;
}

function forLooking(session: Session, { location, size, admit }: FolderFile): ArchiveFile {
  async function open(): ReturnType<ArchiveFile['open']> {
    await admit();
    return pooledFile(describe(location), () => openSource(location, session, { lock: false }));
  }
  return { size, open };
}

/** Nothing stays open: each disk is then opened as any image is. */
export async function allDisksInFolder(
  session: Session,
  location: FileLocation,
  except?: string,
): Promise<AllDisks & Pick<Listing, 'files'>> {
  const { files, unread } = await list(session, location.path, except);
  const { options, signal, log } = session;
  const found = await withSession({ ...options, signal, log }, (looking) => {
    const members = new Map([...files].map(([path, file]) => [path, forLooking(looking, file)]));
    const outer = fileAt(location, {
      ...folderAround(looking, { location }),
      file: fromBytes(Buffer.alloc(0)),
    });
    return allDisksIn(new OpenArchive(looking, { members }, outer), false);
  });
  return { ...found, files, doubtful: [...unread, ...found.doubtful] };
}
