// Mountpoints that a command names in place of images.
import { isAbsolute } from 'node:path';
import { explain, hasCode, misuse, VdmountError } from '../base/error.js';
import { MOUNT_TYPE, mountAt, type MountEntry } from '../base/proc.js';
import { joinAll } from '../disk/io.js';
import { pasteable, printable } from '../base/text.js';
import type { Status } from '../daemon/control/status.js';
import type { JobFacts, Wanted } from '../daemon/jobs/protocol.js';
import type { RunningMount } from '../daemon/jobs/running-mount.js';
import { canonicalMountpoint } from '../daemon/request/mountpoint.js';
import type { ImageOptions } from '../options/image.js';
import { sameFile } from '../open/files/same-file.js';
import type { Session } from '../open/session.js';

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
  { parent, disk, volume, with: others }: ImageOptions,
  purpose?: Purpose,
): Promise<RunningMount | undefined> {
  const entry = mountNamed(name);
  if (!entry) return undefined;
  if (parent?.length || disk !== undefined)
    throw misuse('a mount has chosen its parents and its disk, so --parent and --disk do not apply');
  if (volume !== undefined || others?.length)
    throw misuse("--volume and --with need an image, so name the mount's file, or mount with them");
  const { socketOf } = await import('../daemon/control/client.js');
  const { RunningMount } = await import('../daemon/jobs/running-mount.js');
  const mount = await RunningMount.connect(session, await socketOf(entry), printable(entry.mountpoint));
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
  return (await import('../daemon/control/status.js')).mountStatus(mountpoint);
}

/** For the commands that may change a disk's bytes or size. */
export async function refuseMountpoint(name: string): Promise<void> {
  const mount = mountNamed(name);
  if (!mount) return;
  const image = printable(mount.mountpoint);
  const top = (await statusOf(mount.mountpoint))[0]?.chain?.[0]?.location;
  // A temporary overlay, or an image on a server, could not be changed after an unmount either.
  const advice =
    top === undefined || isAbsolute(top)
      ? `shut the guest down, run "vdmount unmount ${pasteable(image)}", and then name ${top ?? 'its image'} in place of the mountpoint`
      : `its image is ${top}, so save the disk with "vdmount convert", and change that copy`;
  throw new VdmountError('EBUSY', `this cannot be done under a running guest; ${advice}`, { image });
}

const LIVE_COMMANDS = 'snapshot, bitmap, backup, publish, convert, compare, dd, measure and info';

/** The mount that takes jobs and writes the file at `path`. The lock may be that of a QEMU which writes for it. */
async function mountWriting(path: string): Promise<Status | undefined> {
  for (const mount of await statusOf().catch(() => []))
    if (mount.writable && (await sameFile(mount.chain![0]!.location, path))) return mount;
  return undefined;
}

async function adviceOn(error: VdmountError): Promise<string | undefined> {
  const { image, reason } = error;
  if (image === undefined) return undefined;
  if (hasCode(error, 'EISDIR') && mountNamed(image))
    return `this is a mountpoint, which only ${LIVE_COMMANDS} take, and only as the disk to work on; name an image instead`;
  const mount = error.failure === 'locked' && (await mountWriting(image));
  if (!mount) return undefined;
  return `${reason}; for ${LIVE_COMMANDS}, name the mountpoint ${printable(mount.mountpoint)} in its place; for anything else, unmount that first`;
}

/** Says what to do if the error comes of naming a mount's image for its mountpoint, or the other way round. */
export async function withMountAdvice(error: unknown): Promise<unknown> {
  if (!(error instanceof VdmountError)) return error;
  const reason = await adviceOn(error);
  return reason === undefined ? error : new VdmountError(error.code, reason, error);
}
