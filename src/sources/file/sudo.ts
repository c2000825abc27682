// Under sudo, a file that vdmount creates in the caller's own folder belongs to the caller.
import { fchownSync, openSync, readlinkSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { hasCode } from '../../base/error.js';

/** `fd` must be a file that was only just created. Its folder is asked of the kernel, so no link can mislead. */
export function giveToSudoCaller(fd: number): void {
  const { SUDO_UID: uid = '', SUDO_GID: gid = '' } = process.env;
  if (process.geteuid?.() !== 0 || !/^\d+$/.test(uid)) return;
  try {
    const folder = statSync(dirname(readlinkSync(`/proc/self/fd/${fd}`)));
    if (folder.uid !== Number(uid)) return;
    // A folder with the setgid bit has chosen the group already.
    fchownSync(fd, folder.uid, folder.mode & 0o2000 || !/^\d+$/.test(gid) ? -1 : Number(gid));
  } catch {
    // Some file systems have no owners. The file is usable all the same.
  }
}

/** Opens a log for appending. A new one is private, and one that exists keeps its owner and mode. */
export function openForAppending(path: string): number {
  try {
    const fd = openSync(path, 'ax', 0o600);
    giveToSudoCaller(fd);
    return fd;
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error;
    return openSync(path, 'a', 0o600);
  }
}
