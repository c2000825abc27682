// Mountpoints that a command names in place of images.
import { explain, hasCode, misuse, VdmountError } from '../disk/error.js';
import { joinAll } from '../disk/io.js';
import { printable } from '../disk/text.js';
import { MOUNT_TYPE, mountAt, type MountEntry } from '../fuse/mounts.js';
import type { Status } from '../mount/control/status.js';
import type { JobFacts, Wanted } from '../mount/jobs/protocol.js';
import type { RunningMount } from '../mount/jobs/running-mount.js';
import { canonicalMountpoint } from '../mount/request/mountpoint.js';
import type { ImageOptions } from '../options/image.js';
import { sameFile } from '../stack/files/same-file.js';
import type { Session } from '../stack/session.js';

/** What a mount is used for, as `status` and the audit trail show it. */
export type Purpose = Pick<JobFacts, 'command' | 'targets'>;

function mountNamed(name: string): MountEntry | undefined {
  const mount = mountAt(canonicalMountpoint(name));
  return mount?.type === MOUNT_TYPE ? mount : undefined;
}

/**
 * Connects to the mount if `name` is a mountpoint, until the session ends. Call it before making any target, so that
 * an unfinished one has been removed by the time that the mount hears of the end. A mere look needs no `purpose`.
 */
export async function findMount(
  session: Session,
  name: string,
  { parent, disk }: ImageOptions,
  purpose?: Purpose,
): Promise<RunningMount | undefined> {
  const entry = mountNamed(name);
  if (!entry) return undefined;
  if (parent?.length || disk !== undefined)
    throw misuse('a mount has chosen its parents and its disk, so --parent and --disk do not apply');
  const { RunningMount } = await import('../mount/jobs/running-mount.js');
  const mount = await RunningMount.connect(session, entry);
  session.defer(() =>
    mount.end(session.failure === undefined ? undefined : explain(session.failure).message),
  );
  if (purpose)
    await mount.call('begin', {
      ...purpose,
      pid: process.pid,
      uid: process.getuid?.(),
      sudo: process.env.SUDO_USER,
    });
  return mount;
}

/** How long each try at one instant for several mounts may hold their guests' writes. A starved machine needs the last ones. */
const HOLD_MS = [60, 60, 60, 60, 60, 250, 1000, 2000];

/**
 * Has the mounts keep their disks as they are at one instant, which `open` then shows. For several to agree, all hold
 * their guests' writes until each has taken it. A mount does not wait long for us, so that may take another try.
 */
export async function takeInstant(mounts: RunningMount[], wanted: Wanted = {}): Promise<void> {
  for (const ms of HOLD_MS) {
    await joinAll(mounts.map((mount) => mount.call('prepare', wanted)));
    if (mounts.length > 1) await joinAll(mounts.map((mount) => mount.call('hold', { ms })));
    const taken = await Promise.all(mounts.map((mount) => mount.call('take', {})));
    if (mounts.length < 2 || taken.every(({ held }) => held)) return;
  }
  throw new VdmountError(
    'ETIMEDOUT',
    'the mounts were too slow to agree on one instant; try again when the machine is less busy',
  );
}

async function statusOf(mountpoint?: string): Promise<Status[]> {
  return (await import('../mount/control/status.js')).mountStatus(mountpoint);
}

/** For the commands that may change a disk's bytes or size. */
export async function refuseMountpoint(name: string): Promise<void> {
  const mount = mountNamed(name);
  if (!mount) return;
  const image = printable(mount.mountpoint);
  const top = (await statusOf(mount.mountpoint))[0]?.chain?.[0]?.location ?? 'its image';
  throw new VdmountError(
    'EBUSY',
    `this cannot be done under a running guest; shut the guest down, run "vdmount unmount ${image}", and then name ${top} in place of the mountpoint`,
    { image },
  );
}

/** To the error that an image is locked, adds what to do if a mount is writing it. */
export async function withMountAdvice(error: unknown): Promise<unknown> {
  if (!(error instanceof VdmountError) || !hasCode(error, 'EBUSY') || !error.reason.includes('is locked'))
    return error;
  const pid = Number(/\(process (\d+)\)/.exec(error.reason)?.[1]);
  const mount = (await statusOf().catch(() => [])).find((status) => status.pid === pid && status.jobs);
  if (!mount?.writable || !(await sameFile(mount.chain![0]!.location, error.image ?? ''))) return error;
  const mountpoint = printable(mount.mountpoint);
  const advice = `for snapshot, bitmap, backup, convert and info, name the mountpoint ${mountpoint} in its place; for anything else, unmount that first`;
  return new VdmountError('EBUSY', `${error.reason}; ${advice}`, error);
}
