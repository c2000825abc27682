// Mountpoints, and the places of NBD servers, that a command names in place of images.
import { lstatSync } from 'node:fs';
import { isAbsolute, join, relative } from 'node:path';
import { explain, hasCode, misuse, VdmountError } from '../base/error.js';
import { orElse } from '../base/or-else.js';
import { listMounts, MOUNT_TYPE, mountAt, type MountEntry } from '../base/proc.js';
import { joinAll } from '../disk/io.js';
import { pasteable, printable } from '../base/text.js';
import { socketsFor, usersAt } from '../daemon/control/socket.js';
import type { Status } from '../daemon/control/status.js';
import type { JobFacts, Wanted } from '../daemon/jobs/protocol.js';
import type { RunningMount } from '../daemon/jobs/running-mount.js';
import { canonicalMountpoint } from '../daemon/request/mountpoint.js';
import { placeNamed } from '../daemon/request/place.js';
import type { ImageOptions } from '../options/image.js';
import { sameFile } from '../open/files/same-file.js';
import type { Session } from '../open/session.js';

/** What a mount is used for, as `status` and the audit trail show it. */
export type Purpose = Pick<JobFacts, 'command' | 'targets'>;

const CHOSEN = 'a mount has chosen its parents and its disk, so --parent and --disk do not apply';

/** A mount, or an NBD server, which has only its place. */
type Served = MountEntry | Pick<MountEntry, 'mountpoint'>;

function mountNamed(name: string): Served | undefined {
  const place = placeNamed(name);
  const mount = mountAt(place);
  if (mount) return mount.type === MOUNT_TYPE ? mount : undefined;
  const mayBeServer = !isAbsolute(place) || orElse(() => lstatSync(place).isSocket());
  return mayBeServer && socketsFor(place, usersAt(place)).length > 0 ? { mountpoint: place } : undefined;
}

async function controlSocketOf(served: Served): Promise<string> {
  if ('device' in served) return (await import('../daemon/control/client.js')).socketOf(served);
  return (await import('../daemon/control/nbd-servers.js')).nbdSocketOf(served.mountpoint);
}

/** One disk of a running mount. */
interface MountedDisk {
  entry: Served;
  label: string;
  /** Its place among those of a set. */
  index?: number;
}

async function filesOfSet({ mountpoint }: Served): Promise<string[] | undefined> {
  return (await statusOf(mountpoint))[0]?.disks?.map(({ file }) => file);
}

function diskOfSet(entry: Served, files: string[], index: number): MountedDisk {
  return { entry, index, label: printable(join(entry.mountpoint, files[index]!)) };
}

/** `wanted` is the value of --disk. */
async function diskAtMountpoint(entry: Served, wanted?: string): Promise<MountedDisk> {
  const [files, label] = [await filesOfSet(entry), printable(entry.mountpoint)];
  if (!files) {
    if (wanted === undefined) return { entry, label };
    throw misuse(CHOSEN);
  }
  const index = wanted === undefined ? (files.length === 1 ? 0 : -1) : files.indexOf(wanted);
  if (index >= 0) return diskOfSet(entry, files, index);
  const problem = wanted === undefined ? `holds ${files.length} disks` : `has no disk ${printable(wanted)}`;
  const example =
    'device' in entry
      ? pasteable(diskOfSet(entry, files, 0).label)
      : `--disk ${pasteable(printable(files[0]!))}`;
  throw misuse(`${label} ${problem}; name one, such as ${example}`);
}

/** The disk of a mountpoint, or the disk of a set whose file `name` is. Any other file in a mount is just a file. */
async function mountedDiskNamed(name: string, wanted?: string): Promise<MountedDisk | undefined> {
  const mount = mountNamed(name);
  if (mount) return diskAtMountpoint(mount, wanted);
  const path = canonicalMountpoint(name);
  const entry = listMounts().findLast(
    ({ type, mountpoint }) => type === MOUNT_TYPE && path.startsWith(`${mountpoint}/`),
  );
  if (!entry || wanted !== undefined) return undefined;
  const { makerOf } = await import('../daemon/control/client.js');
  // Only its owner and root may start a job on a mount. Others read its files.
  if (![0, makerOf(entry).uid].includes(process.geteuid!())) return undefined;
  const files = await filesOfSet(entry);
  const index = files?.indexOf(relative(entry.mountpoint, path)) ?? -1;
  return index < 0 ? undefined : diskOfSet(entry, files!, index);
}

/**
 * Connects to the mount if `name` is a mountpoint or a disk of a set, until the session ends. Call it before making any target, so that
 * an unfinished one has been removed by the time that the mount hears of the end. A mere look needs no `purpose`.
 */
export async function findMount(
  session: Session,
  name: string,
  { parent, disk, volume, with: others }: ImageOptions,
  purpose?: Purpose,
): Promise<RunningMount | undefined> {
  const wantsVolume = volume !== undefined || Boolean(others?.length);
  const found = wantsVolume && !mountNamed(name) ? undefined : await mountedDiskNamed(name, disk);
  if (!found) return undefined;
  if (parent?.length) throw misuse(CHOSEN);
  if (wantsVolume)
    throw misuse("--volume and --with need an image, so name the mount's file, or mount with them");
  const { RunningMount } = await import('../daemon/jobs/running-mount.js');
  const mount = await RunningMount.connect(
    session,
    await controlSocketOf(found.entry),
    found.label,
    found.index,
  );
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
  const found = await mountedDiskNamed(name);
  if (!found) return;
  const { entry, label: image, index = 0 } = found;
  const [status] = await statusOf(entry.mountpoint);
  const top = (status?.disks?.[index] ?? status)?.chain?.[0]?.location;
  // A temporary overlay, or an image on a server, could not be changed after an unmount either.
  const advice =
    top === undefined || isAbsolute(top)
      ? `shut the guest down, run "vdmount unmount ${pasteable(printable(entry.mountpoint))}", and then name ${top ?? 'its image'} in place of ${found.index === undefined ? 'the mountpoint' : 'this file'}`
      : `its image is ${top}, so save the disk with "vdmount convert", and change that copy`;
  throw new VdmountError('EBUSY', `this cannot be done under a running guest; ${advice}`, { image });
}

const LIVE_COMMANDS = 'snapshot, bitmap, backup, publish, convert, compare, dd, measure and info';

/** What a job would name for the mount that writes the file at `path`. The lock may be that of a QEMU which writes for it. */
async function mountWriting(path: string): Promise<string | undefined> {
  for (const mount of await statusOf().catch(() => [])) {
    for (const { file, writable, chain } of mount.disks ?? [{ ...mount, file: undefined }]) {
      // Another user's mount names no images.
      if (!writable || !chain || !(await sameFile(chain[0]!.location, path))) continue;
      if (mount.uri)
        return `the server ${mount.mountpoint}${file === undefined ? '' : ` with --disk ${file}`}`;
      return file === undefined ? `the mountpoint ${mount.mountpoint}` : join(mount.mountpoint, file);
    }
  }
  return undefined;
}

async function adviceOn(error: VdmountError): Promise<string | undefined> {
  const { image, reason } = error;
  if (image === undefined) return undefined;
  if (hasCode(error, 'EISDIR') && mountNamed(image))
    return `this is a mountpoint, which only ${LIVE_COMMANDS} take, and only as the disk to work on; name an image instead`;
  const mount = error.failure === 'locked' && (await mountWriting(image));
  if (!mount) return undefined;
  return `${reason}; for ${LIVE_COMMANDS}, name ${printable(mount)} in its place; for anything else, unmount that first`;
}

/** Says what to do if the error comes of naming a mount's image for its mountpoint, or the other way round. */
export async function withMountAdvice(error: unknown): Promise<unknown> {
  if (!(error instanceof VdmountError)) return error;
  const reason = await adviceOn(error);
  return reason === undefined ? error : new VdmountError(error.code, reason, error);
}
