// A file that appears under its name only once it is complete.
import { chmod, chown, lstat, realpath, rename, rm } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { explain, hasCode, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { createFile, syncFolder, type WritableFile } from '../../sources/file/writable-file.js';
import type { Session } from '../session.js';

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

/** With `replace`, a file at `name` stays as it is until `publish`. A link at `name` is followed. */
export async function newFile(session: Session, name: string, { replace = false } = {}): Promise<NewFile> {
  const path = await realpath(name).catch(() => resolve(name));
  const unique = `${process.pid}-${Math.random().toString(36).slice(2, 8)}`;
  const draft = join(dirname(path), `.${basename(path).slice(0, 50)}.${unique}.partial`);
  const file = session.own(await createFile(draft, path));
  session.defer(() => rm(draft, { force: true }));
  const old = replace && (await lstat(path).catch(() => undefined));
  if (old) {
    // A private image stays private. Only root may give a file away, and some file systems have no modes.
    await chown(draft, old.uid, old.gid).catch(() => {});
    await chmod(draft, old.mode & 0o777).catch(() => {});
  }
  return {
    file,
    async publish() {
      try {
        await file.flush();
        await (replace ? rename(draft, path) : moveUnlessTaken(draft, path));
        await syncFolder(dirname(path));
        await file.checkLock(path);
      } catch (error) {
        throw explain(error, { image: printable(path) });
      }
    },
  };
}
