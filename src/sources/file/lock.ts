// Image locks. These are QEMU's own one-byte OFD locks, so each sees the other's. They last as long as the open
// file, so a killed process leaves none behind. Where they do not reach everyone, a lock file is added.
import { closeSync, constants, existsSync, openSync, realpathSync } from 'node:fs';
import { open, readFile, type FileHandle } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { VdmountError } from '../../base/error.js';
import { orElse } from '../../base/or-else.js';
import {
  deviceInHex,
  deviceOf,
  kernelNames,
  kernelText,
  listMounts,
  mountIdOf,
  processIds,
} from '../../base/proc.js';
import { pause } from '../../disk/io.js';
import { nativeIo } from '../../native/io.js';
import { outwaitKeeper } from './keeper.js';
import type { LockRequest, Reach, Release } from './lock-files.js';

const USES = { read: 100, write: 101, resize: 103 };
const FORBIDS = { read: 200, write: 201, resize: 203 };

const READER = {
  holds: [USES.read, FORBIDS.write, FORBIDS.resize],
  needsFree: [USES.write, USES.resize, FORBIDS.read],
};
const WRITER = {
  holds: [...READER.holds, USES.write, USES.resize],
  needsFree: [...READER.needsFree, FORBIDS.write, FORBIDS.resize],
};

/** Bytes of an image's name that its lock folder's name has room for. */
const LONGEST_STEM = 240;
/** File systems that other machines may have mounted too. Of FUSE's, only the name could tell. */
const SHARED_TYPES = /^(nfs4?|cifs|smb3|9p|vboxsf|virtiofs|fuse\.(?!vdmount$).*)$/;
const SERVER_LOCKS = { types: /^(nfs4?|cifs|smb3)$/, unless: /\b(nolock|nobrl|local_lock=(all|posix))\b/ };

/** A file system that has no locks answers with an error. `holdsLock` finds that out. */
function takeKernelLocks(fd: number, writable: boolean): boolean {
  const { holds, needsFree } = writable ? WRITER : READER;
  for (const byte of holds) nativeIo.lockByte(fd, byte);
  return needsFree.every((byte) => nativeIo.probeByte(fd, byte) !== 1);
}

/** Whether whoever opens `path` sees our lock. Some file systems accept one and forget it. */
function holdsLock(path: string): boolean {
  const other = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  try {
    return nativeIo.probeByte(other, FORBIDS.write) === 1;
  } finally {
    closeSync(other);
  }
}

/** How far a lock reaches that holds on this machine. Nothing for a file system that is this machine's alone. */
function reachOnShare(fd: number): Reach | undefined {
  const id = mountIdOf(fd);
  const { type = '', options = '' } = listMounts().find((mount) => mount.id === id) ?? {};
  if (!SHARED_TYPES.test(type)) return undefined;
  return SERVER_LOCKS.types.test(type) && !SERVER_LOCKS.unless.test(options) ? 'everyone' : 'machine';
}

/** How /proc names the file in a line about a lock. */
async function lockKey(handle: FileHandle): Promise<string> {
  const { dev, ino } = await handle.stat({ bigint: true });
  return `${deviceInHex(deviceOf(Number(dev)))}:${ino}`;
}

/** Who else has a lock on the file, as far as we may see. A mount's process title names its mountpoint. */
async function holderOf(handle: FileHandle): Promise<string> {
  const key = ` ${await lockKey(handle)} `;
  for (const pid of processIds()) {
    for (const fd of kernelNames(`/proc/${pid}/fdinfo`)) {
      if (+pid === process.pid && +fd === handle.fd) continue;
      if (!kernelText(`/proc/${pid}/fdinfo/${fd}`).includes(key)) continue;
      // This one can wait for the process's memory.
      const [title = ''] = (await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '')).split('\0');
      const name = title.startsWith('vdmount ') ? title : kernelText(`/proc/${pid}/comm`).trim();
      return `${name} (process ${pid})`;
    }
    await pause();
  }
  return 'another process';
}

/** Takes the kernel's locks alone. That is enough for a new file that nobody else can name yet. */
export async function lockHandle(handle: FileHandle, writable: boolean): Promise<void> {
  await outwaitKeeper(handle.fd);
  if (takeKernelLocks(handle.fd, writable)) return;
  const use = writable ? 'is in use' : 'is being written';
  throw new VdmountError('EBUSY', `the image is locked: it ${use} by ${await holderOf(handle)}`, {
    failure: 'locked',
  });
}

/**
 * Completes `lockHandle` for the name `path`: honours others' lock files, and makes one where it is needed.
 * A reader makes one only if it has no other lock, so that the folder of evidence on a share stays as it is.
 */
export async function lockName(
  handle: FileHandle,
  path: string,
  how: Pick<LockRequest, 'writable' | 'takesOver'>,
): Promise<Release | undefined> {
  const real = orElse(() => realpathSync.native(path), path);
  const folder = join(
    dirname(real),
    `.${Buffer.from(basename(real)).toString('utf8', 0, LONGEST_STEM)}.lock`,
  );
  const holds = holdsLock(path);
  if (holds && !how.writable && !existsSync(folder)) return undefined;
  const reach = holds ? reachOnShare(handle.fd) : 'nobody';
  const announces = how.writable ? reach !== undefined : !holds;
  if (!announces && !existsSync(folder)) return undefined;
  const { lockByFile } = await import('./lock-files.js');
  return lockByFile(folder, { ...how, reach: reach ?? 'everyone', announces });
}

/** Has `release` called when the handle is closed. */
export function releaseWith(handle: FileHandle, release?: Release): void {
  if (release) (handle as FileHandle & NodeJS.EventEmitter).once('close', release);
}

export async function lockImage(handle: FileHandle, path: string, writable: boolean): Promise<void> {
  await lockHandle(handle, writable);
  releaseWith(handle, await lockName(handle, path, { writable }));
}

/** For a file that QEMU is about to write. It takes the kernel's locks itself, but makes no lock file. */
export async function lockForChild(path: string): Promise<Release> {
  const handle = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    await lockHandle(handle, true);
    return (await lockName(handle, path, { writable: true })) ?? (() => {});
  } finally {
    await handle.close();
  }
}
