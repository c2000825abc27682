// Image locks that QEMU sees and we see QEMU's. They last as long as the open file, so a killed
// process leaves none behind.
//
// With the shim these are QEMU's own one-byte OFD locks. Without it, flock(1) locks our descriptor
// for us, and QEMU's locks are looked up in /proc/locks. Each way also looks for the other.
import { spawnSync } from 'node:child_process';
import { constants, readdirSync, readFileSync } from 'node:fs';
import { open, readFile, type FileHandle } from 'node:fs/promises';
import { VdmountError } from '../../base/error.js';
import { pause } from '../../disk/io.js';
import { nativeIo } from '../../native/io.js';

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

const FLOCK_REFUSED = 75;

/** A file system that has no locks answers with an error, and then nobody else holds one either. */
function takeWithShim(io: NonNullable<typeof nativeIo>, fd: number, writable: boolean): boolean {
  const { holds, needsFree } = writable ? WRITER : READER;
  if (io.probeFlock(fd, writable ? 1 : 0) === 1) return false;
  for (const byte of holds) io.lockByte(fd, byte);
  return needsFree.every((byte) => io.probeByte(fd, byte) !== 1);
}

async function takeWithFlock(handle: FileHandle, writable: boolean): Promise<boolean> {
  const mode = writable ? '--exclusive' : '--shared';
  const { status, error } = spawnSync(
    'flock',
    [mode, '--nonblock', `--conflict-exit-code=${FLOCK_REFUSED}`, '3'],
    {
      stdio: ['ignore', 'ignore', 'ignore', handle.fd],
    },
  );
  if (error && writable) {
    throw new VdmountError('ENOLCK', 'locking it needs the native shim, or flock from util-linux');
  }
  if (status === FLOCK_REFUSED) return false;
  const { needsFree } = writable ? WRITER : READER;
  const table = await readFile('/proc/locks', 'utf8').catch(() => '');
  const locks = table.matchAll(new RegExp(`OFDLCK .* ${await lockKey(handle)} (\\d+) (\\d+)$`, 'gm'));
  return ![...locks].some(([, first, last]) => needsFree.some((byte) => byte >= +first! && byte <= +last!));
}

/** How /proc names the file in a line about a lock. */
async function lockKey(handle: FileHandle): Promise<string> {
  const { dev, ino } = await handle.stat({ bigint: true });
  const hex = (value: bigint): string => value.toString(16).padStart(2, '0');
  return `${hex((dev >> 8n) & 0xfffn)}:${hex((dev & 0xffn) | ((dev >> 12n) & 0xfff00n))}:${ino}`;
}

function orElse<T>(attempt: () => T, fallback: T): T {
  try {
    return attempt();
  } catch {
    return fallback;
  }
}

/** Who else has a lock on the file, as far as we may see. A mount's process title names its mountpoint. */
async function holderOf(handle: FileHandle): Promise<string> {
  const key = ` ${await lockKey(handle)} `;
  // Thousands of small files: through the pool they would take seconds.
  const text = (path: string): string => orElse(() => readFileSync(path, 'utf8'), '');
  const list = (path: string): string[] => orElse(() => readdirSync(path), []);
  for (const pid of list('/proc')) {
    if (!/^\d+$/.test(pid)) continue;
    for (const fd of list(`/proc/${pid}/fdinfo`)) {
      if (+pid === process.pid && +fd === handle.fd) continue;
      if (!text(`/proc/${pid}/fdinfo/${fd}`).includes(key)) continue;
      // This one can wait for the process's memory.
      const [title = ''] = (await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '')).split('\0');
      const name = title.startsWith('vdmount ') ? title : text(`/proc/${pid}/comm`).trim();
      return `${name} (process ${pid})`;
    }
    await pause();
  }
  return 'another process';
}

function take(handle: FileHandle, writable: boolean): boolean | Promise<boolean> {
  return nativeIo ? takeWithShim(nativeIo, handle.fd, writable) : takeWithFlock(handle, writable);
}

export async function lockImage(handle: FileHandle, writable: boolean): Promise<void> {
  if (await take(handle, writable)) return;
  const use = writable ? 'is in use' : 'is being written';
  throw new VdmountError('EBUSY', `the image is locked: it ${use} by ${await holderOf(handle)}`, {
    failure: 'locked',
  });
}

/**
 * Whether a writer's lock on the file at `path` keeps out whoever opens that name. Some file systems have
 * no locks, and some accept a lock and forget it.
 */
export async function excludesOthers(path: string): Promise<boolean> {
  const other = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    return !(await take(other, false));
  } finally {
    await other.close();
  }
}
