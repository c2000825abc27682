// What is mounted, and how each mount is doing.
import { CONDITIONS, type Condition } from '../../base/health.js';
import { kernelText, listMounts, MOUNT_TYPE, type MountEntry } from '../../base/proc.js';
import { isRoot } from '../../serve/fuse/mounts.js';
import { isSocketFor, type Report } from './socket.js';
import { findServers, isDead, makerOf, outlineOf, serverOf, type Server } from './client.js';

export interface Status extends Partial<Omit<Report, 'state' | 'digest'>> {
  mountpoint: string;
  /**
   * Beyond what a process says of itself: `failing` serves under some of the `conditions`, `detached` serves a mount
   * that is not to be seen here, `stale` has lost its process, and `unreachable` has one that does not answer or is
   * another user's.
   */
  state: Report['state'] | 'failing' | 'detached' | 'stale' | 'unreachable';
  /** The mount's source, as the kernel lists it. */
  source?: string;
  /** The user who made the mount. */
  uid?: number;
}

function statusOf(report: Report): Status {
  const isFailing = report.state === 'serving' && report.conditions?.length;
  return { ...report, state: isFailing ? 'failing' : report.state, digest: undefined } as Status;
}

function lost(kind: 'process-dead' | 'process-silent'): { state: Status['state']; conditions: Condition[] } {
  const state = kind === 'process-dead' ? 'stale' : 'unreachable';
  return { state, conditions: [{ kind, message: CONDITIONS[kind] }] };
}

/** A process that does not answer still has its place in its title. */
function placeOf({ pid }: Server): string {
  return /^vdmount ([^\0]+)/.exec(kernelText(`/proc/${pid}/cmdline`))?.[1] ?? `process ${pid}`;
}

/**
 * Of one mountpoint with no links in it, or of all. Mounts that can be seen come first. With `check`, each process
 * first looks at its files and servers.
 */
export async function mountStatus(mountpoint?: string, { check = false } = {}): Promise<Status[]> {
  const mounts = listMounts()
    .filter((mount) => mount.type === MOUNT_TYPE && (mountpoint ?? mount.mountpoint) === mount.mountpoint)
    .reverse();
  const finding = findServers(mountpoint, mounts, { check });
  const claimed = new Set<Server | undefined>();

  async function processOf(mount: MountEntry): Promise<Partial<Server> | undefined> {
    if (!isRoot() && makerOf(mount).uid !== process.geteuid!()) return outlineOf(mount);
    const servers = await finding;
    const server =
      serverOf(mount, servers) ??
      servers.find(({ socket, report }) => !report && isSocketFor(socket, mount.mountpoint));
    claimed.add(server);
    return server;
  }

  async function describe(mount: MountEntry): Promise<Status> {
    const known = { mountpoint: mount.mountpoint, source: mount.source, uid: makerOf(mount).uid };
    const server = await processOf(mount);
    if (server?.report) return { ...statusOf(server.report), ...known };
    if (server) return { ...known, pid: server.pid, ...lost('process-silent') };
    return { ...known, ...((await isDead(mount)) ? lost('process-dead') : { state: 'unreachable' }) };
  }

  function describeUnmounted(server: Server): Status {
    const { report, pid } = server;
    if (!report) return { mountpoint: mountpoint ?? placeOf(server), pid, ...lost('process-silent') };
    const isDetached = report.state === 'serving' && (report.device !== undefined || !report.listening);
    return isDetached ? { ...statusOf(report), state: 'detached' } : statusOf(report);
  }

  const [servers, visible] = await Promise.all([finding, Promise.all(mounts.map(describe))]);
  const others = servers.filter((server) => !claimed.has(server)).map(describeUnmounted);
  return [...visible.sort((a, b) => a.mountpoint.localeCompare(b.mountpoint)), ...others];
}
