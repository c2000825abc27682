// Taking a file's write bits away is how people protect evidence. The kernel does not hold root to that, so we do.
import { accessSync, constants, statSync } from 'node:fs';
import { VdmountError } from '../../base/error.js';
import { pasteable, printable } from '../../base/text.js';
import type { SourceDisk } from '../../disk/disk.js';
import type { Location } from '../location.js';

const WRITE_BITS = 0o222;

/** Throws if there is a file at `path` that nobody is meant to write. */
export function checkWriteBit(path: string): void {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats || stats.mode & WRITE_BITS) return;
  const image = printable(path);
  const reason = `it is read-only; to let it be changed, run chmod u+w ${pasteable(image)}`;
  throw new VdmountError('EACCES', reason, { image });
}

/** Whether `file` is the local file at `location` itself, not something packed in it, and this user may change it. */
export function mayBeWritten(location: Location, { stats }: SourceDisk): boolean {
  if (location.kind !== 'file' || !((stats?.mode ?? 0) & WRITE_BITS)) return false;
  try {
    accessSync(location.path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
