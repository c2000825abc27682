// A file that appears under its name only once it is complete.
import { lstat, realpath, rename, rm } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { createFile, syncFolder, type WritableFile } from '../../sources/file/writable-file.js';
import { isPublic } from '../references/places.js';
import type { Session } from '../session.js';
import { modeFor, readersOf } from './readers.js';

const ORDINARY_MODE = 0o666;
const PRIVATE_MODE = 0o600;
const READ_BITS = 0o444;

export interface NewFile {
  /** Empty, open and locked. */
  file: WritableFile;
  /** Syncs the file and gives it its name. If the session ends first, the file is removed. */
  publish(): Promise<void>;
}

/**
 * A lock stays with a file that is renamed. A hard link would fail if the name were taken, but on ntfs-3g and
 * other FUSE file systems it opens without the lock. So an empty, locked file claims the name first.
 */
async function moveUnlessTaken(from: string, to: string): Promise<void> {
  const claim = await createFile(to).catch((error: unknown) => {
    throw hasCode(error, 'EEXIST') ? new VdmountError('EEXIST', 'the file exists already') : error;
  });
  try {
    await rename(from, to);
  } catch (error) {
    await rm(to, { force: true });
    throw error;
  } finally {
    await claim.close();
  }
}

/**
 * It is no more readable than the session's sources, so open those first. With `replace`, a file at `name` stays as it
 * is until `publish`, and hands on its owner and mode. A link at `name` is followed. `force` accepts a place where
 * everyone can read it even so.
 */
export async function newFile(
  session: Session,
  name: string,
  { replace = false, force = false } = {},
): Promise<NewFile> {
  const path = await realpath(name).catch(() => resolve(name));
  const unique = `${process.pid}-${Math.random().toString(36).slice(2, 8)}`;
  const draft = join(dirname(path), `.${basename(path).slice(0, 50)}.${unique}.partial`);
  const old = replace ? await lstat(path).catch(() => undefined) : undefined;
  const readers = await readersOf(session, path);
  // Whoever opens a file keeps it open, so it must not start with more rights than it will have.
  const isOrdinary = readers === 'everyone' && !old;
  const file = session.own(await createFile(draft, path, isOrdinary ? ORDINARY_MODE : PRIVATE_MODE));
  session.defer(() => rm(draft, { force: true }));
  if (!isOrdinary) {
    const { gid } = await file.setOwner(old);
    const allowed = modeFor(readers, gid);
    const { mode } = await file.setMode((old?.mode ?? ORDINARY_MODE & ~process.umask()) & allowed);
    if (mode & READ_BITS & ~allowed) {
      const problem = 'its file system ignores modes, so it is more readable than its source';
      if (!force && (await isPublic(await realpath(draft)))) {
        const advice =
          'choose another place, or mount that with umask=077; create, convert and dd go on with --force';
        throw new VdmountError('EPERM', `${problem}; ${advice}`, { image: printable(path) });
      }
      session.log.warn({}, `${printable(path)}: ${problem}`);
    }
  }
  return {
    file,
    async publish() {
      try {
        await file.flush();
        if (old?.size === 0 && (await lstat(path).catch(() => old)).size > 0)
          throw new VdmountError('EEXIST', 'something else has written to the file meanwhile');
        await (replace ? rename(draft, path) : moveUnlessTaken(draft, path));
        await syncFolder(dirname(path));
        await file.checkLock(path);
      } catch (error) {
        throw explain(error, { image: printable(path) });
      }
    },
  };
}
