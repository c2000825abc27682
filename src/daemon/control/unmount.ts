// Ends mounts, and clears what dead ones leave.
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, VdmountError, type ErrorCode } from '../../base/error.js';
import { listMounts, MOUNT_TYPE, mountAt, type MountEntry } from '../../base/proc.js';
import { silentLog, type Log } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { detach } from '../../serve/fuse/mounts.js';
import { holdersOf } from './holders.js';
import { nbdServerAmong, releaseServer } from './nbd-servers.js';
import { typedPlace } from '../request/place.js';
import { ask, findServers, isDead, POLL_MS, serverOf, isStillServing, type Server } from './client.js';

export interface UnmountOptions {
  /** Takes the mount out of sight at once. If files are open, it serves them until they are closed. */
  lazy?: boolean;
  log?: Log;
}

/** How long a new mount waits for an earlier process at its mountpoint. */
const PREDECESSOR_MS = 60_000;

function failure({ mountpoint }: { mountpoint: string }, code: ErrorCode, reason: string): VdmountError {
  return new VdmountError(code, reason, { image: printable(mountpoint) });
}

/** Takes away a mount whose process has died. Tells whether there was one. */
export async function clearStale(mountpoint: string, log: Log): Promise<boolean> {
  const mount = mountAt(mountpoint);
  if (mount?.type !== MOUNT_TYPE || !(await isDead(mount))) return false;
  // Files that are still open can only fail, so they need not be waited for.
  await detach(mountpoint, { lazy: true });
  const cause =
    'its process was killed or crashed; unless it ran with --writeback, no acknowledged write is lost';
  log.warn({}, `cleared the stale mount on ${printable(mountpoint)}: ${cause}`);
  return true;
}

/** Before a mount: waits for earlier processes that are about to end or start, and clears a stale mount. */
export async function waitForMountpoint(
  mountpoint: string,
  ownSocket: string,
  log: Log,
  cancel: AbortSignal,
): Promise<void> {
  async function isInTheWay(server: Server): Promise<boolean> {
    const { report, pid } = server;
    if (report?.state === 'waiting') return pid < process.pid;
    if (report?.state !== 'serving') return report !== undefined;
    return report.device !== mountAt(mountpoint)?.device && !(await isStillServing(server));
  }
  for (const deadline = performance.now() + PREDECESSOR_MS; ; await sleep(POLL_MS)) {
    cancel.throwIfAborted();
    const servers = await findServers(mountpoint, [], { except: ownSocket });
    const first = servers[(await Promise.all(servers.map(isInTheWay))).indexOf(true)];
    if (!first) break;
    if (performance.now() > deadline) {
      throw failure({ mountpoint }, 'EBUSY', `process ${first.pid} is still ${first.report!.state} here`);
    }
  }
  await clearStale(mountpoint, log);
}

async function detachOrNameUsers(mount: MountEntry, lazy: boolean): Promise<void> {
  try {
    await detach(mount.mountpoint, { lazy });
  } catch (error) {
    if (!hasCode(error, 'EBUSY')) throw error;
    const users = holdersOf(mount).join(', ') || 'something that you may not see';
    throw failure(mount, 'EBUSY', `it is in use by ${users}; close that, or pass --lazy`);
  }
}

/** A bind mount, or the copy in another mount namespace, keeps a mount alive that we have taken away. */
async function endCopies(mount: MountEntry, server: Server): Promise<void> {
  const users = holdersOf(mount).join(', ');
  if (users) {
    throw failure(
      mount,
      'EBUSY',
      `unmounted here, but not closed: it is in use through another mount by ${users}`,
    );
  }
  const question = await ask(server.socket, 'stop');
  await question?.answer;
}

/** Unmounts, and resolves once the serving process has flushed and closed everything. */
export async function unmount(
  name: string,
  { lazy = false, log = silentLog }: UnmountOptions = {},
): Promise<void> {
  const place = { mountpoint: typedPlace(name) };
  const top = mountAt(place.mountpoint);
  const mount = top?.type === MOUNT_TYPE ? top : undefined;
  const servers = await findServers(place.mountpoint, mount ? [mount] : []);
  // One that is silent, or has mounted only this moment, cannot say which mount is its own.
  const unsure = servers.find(({ report }) => (report?.state ?? 'starting') === 'starting');
  const own = mount && (serverOf(mount, servers) ?? unsure);
  if (!own && (await clearStale(place.mountpoint, log))) return;

  // With no mount to be seen, what is left to do is to wait for those that are closing.
  const awaited = mount ? servers.filter((server) => server === own) : servers;
  const questions = await Promise.all(awaited.map(({ socket }) => ask(socket, 'closed')));
  try {
    const exporter = nbdServerAmong(awaited);
    if (exporter && !(await releaseServer(exporter, lazy))) return;
    if (mount) await detachOrNameUsers(mount, lazy);
    if (mount && !own && !mount.readOnly && !lazy)
      throw failure(mount, 'EIO', 'unmounted, but its process is out of reach and may still be writing');
    let ended = 0;
    for (const [index, server] of awaited.entries()) {
      if (!server.report) log.warn({}, `process ${server.pid} does not answer; it may be stopped`);
      if (lazy && !server.report) continue;
      if (!mount && /^(waiting|starting)$/.test(server.report?.state ?? '')) continue;
      if (await isStillServing(server)) {
        if (lazy || !mount) continue;
        await endCopies(mount, server);
      }
      const outcome = await questions[index]?.answer;
      if (!outcome && questions[index]) {
        throw failure(place, 'EIO', 'unmounted, but its process ended before it had closed the image');
      }
      if (outcome?.failure) throw failure(place, 'EIO', `unmounted, but ${printable(outcome.failure)}`);
      ended++;
    }
    if (!mount && ended === 0)
      throw failure(place, 'EINVAL', whyNothingToUnmount(place.mountpoint, top, servers));
  } finally {
    for (const question of questions) question?.cancel();
  }
}

function whyNothingToUnmount(path: string, top: MountEntry | undefined, [server]: Server[]): string {
  if (top) return `this is a mount of type ${printable(top.type)}, not one of vdmount`;
  const meant = listMounts().find(
    ({ type, source, mountpoint }) =>
      type === MOUNT_TYPE && (source === path || mountpoint === dirname(path)),
  );
  if (meant) return `this is no mountpoint; did you mean ${printable(meant.mountpoint)}?`;
  if (server?.report?.state !== 'serving') return 'nothing is mounted here';
  return `nothing is mounted here, but process ${server.pid} still serves an earlier mount that is in use`;
}
