// Unmounting, and the programs and the device that FUSE needs. Nothing here looks inside a mount, which may be dead.
import { spawn } from 'node:child_process';
import { accessSync, constants, readdirSync, readlinkSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import { explain, VdmountError, type ErrorCode } from '../../base/error.js';
import { mountAt } from '../../base/proc.js';

export const DEVICE = '/dev/fuse';

const STDERR = 2;
const SYSTEM_FOLDERS = ['/usr/bin', '/bin'];

/** What the unmounting programs say in the C locale. */
const REFUSALS: [RegExp, ErrorCode, string][] = [
  [/busy/i, 'EBUSY', 'it is in use'],
  [/not mounted|not found in|invalid argument|no mount point/i, 'EINVAL', 'it is not mounted, or not by you'],
  [/not permitted|permission denied|superuser/i, 'EPERM', 'permission denied'],
];

export function isRoot(): boolean {
  return process.geteuid?.() === 0;
}

export function canAccess(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}

/** mount(8) runs its helpers with no PATH, so the usual folders stand in for one. */
export function findProgram(name: string): string | undefined {
  return (process.env.PATH?.split(delimiter) ?? SYSTEM_FOLDERS)
    .filter(isAbsolute)
    .map((folder) => join(folder, name))
    .find((path) => canAccess(path, constants.X_OK));
}

export function isDevice(descriptor: number): boolean {
  try {
    return readlinkSync(`/proc/self/fd/${descriptor}`) === DEVICE;
  } catch {
    return false;
  }
}

/** This process's descriptors of the FUSE device. */
export function deviceDescriptors(): number[] {
  return readdirSync('/proc/self/fd').map(Number).filter(isDevice);
}

/** Resolves to the program's complaint if it fails. */
export function runProgram(name: string, args: string[]): Promise<string | undefined> {
  // fuse-native's descriptor survives exec. A child that held it would keep a dead mount hanging.
  const devices = deviceDescriptors();
  const stdio = Array.from({ length: Math.max(STDERR, ...devices) + 1 }, (_, descriptor) =>
    descriptor === STDERR || devices.includes(descriptor) ? 'pipe' : 'ignore',
  );
  const env = { PATH: process.env.PATH, LC_ALL: 'C' };
  const child = spawn(findProgram(name) ?? name, args, { cwd: '/', env, stdio });
  let said = '';
  child.stderr?.setEncoding('utf8').on('data', (text: string) => (said += text));
  return new Promise((resolve) => {
    child.on('error', (error) => resolve(`cannot run ${name}: ${explain(error).reason}`));
    child.on('close', (code) => resolve(code === 0 ? undefined : said.trim() || `${name} failed`));
  });
}

/** `abort` also fails the requests in flight, if we are root. */
export async function detach(mountpoint: string, { lazy = false, abort = false } = {}): Promise<void> {
  const how = [...(lazy ? ['--lazy'] : []), ...(abort ? ['--force'] : [])];
  const complaint = isRoot()
    ? await runProgram('umount', ['--no-canonicalize', '--internal-only', ...how, '--', mountpoint])
    : await runProgram(findProgram('fusermount3') ? 'fusermount3' : 'fusermount', [
        lazy ? '-uz' : '-u',
        '--',
        mountpoint,
      ]);
  if (complaint === undefined) return;
  const said = complaint.replaceAll(mountpoint, '');
  const [, code, reason] = REFUSALS.find(([pattern]) => pattern.test(said)) ?? [undefined, 'EIO', complaint];
  // fusermount says of another user's mount that it is none.
  if (!isRoot() && (code === 'EINVAL' || code === 'EPERM') && mountAt(mountpoint))
    throw new VdmountError(
      code,
      `cannot unmount ${mountpoint}: another user mounted it, so run this with sudo`,
    );
  throw new VdmountError(code, `cannot unmount ${mountpoint}: ${reason}`);
}
