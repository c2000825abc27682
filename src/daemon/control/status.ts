// What is mounted, and how each mount is doing.
import { listMounts, MOUNT_TYPE, type MountEntry } from '../../base/proc.js';
import type { Report } from './socket.js';
import { findServers, isDead, makerOf, serverOf } from './client.js';

export interface Status extends Partial<Omit<Report, 'state' | 'digest'>> {
  mountpoint: string;
  /**
   * Beyond what a process says of itself: `detached` serves a mount that is not to be seen here, `stale`
   * has lost its process, and `unreachable` has one that does not answer or is another user's.
   */
  state: Report['state'] | 'detached' | 'stale' | 'unreachable';
  /** The mount's source, as the kernel lists it. */
  source?: string;
  /** The user who made the mount. */
  uid?: number;
}

function statusOf(report: Report): Status {
  return { ...report, digest: undefined } as Status;
}

/** Of one mountpoint with no links in it, or of all. Mounts that can be seen come first. */
export async function mountStatus(mountpoint?: string): Promise<Status[]> {
  const mounts = listMounts()
    .filter((mount) => mount.type === MOUNT_TYPE && (mountpoint ?? mount.mountpoint) === mount.mountpoint)
    .reverse();
  const servers = await findServers(mountpoint, mounts);
  const unclaimed = new Set(servers);

  async function describe(mount: MountEntry): Promise<Status> {
    const known = { mountpoint: mount.mountpoint, source: mount.source, uid: makerOf(mount).uid };
    const server = serverOf(mount, servers);
    if (!server) return { ...known, state: (await isDead(mount)) ? 'stale' : 'unreachable' };
    unclaimed.delete(server);
    return { ...statusOf(server.report!), ...known };
  }

  const visible = await Promise.all(mounts.map(describe));
  const others = [...unclaimed].flatMap(({ report }): Status[] =>
    report ? [{ ...statusOf(report), state: report.state === 'serving' ? 'detached' : report.state }] : [],
  );
  return [...visible.sort((a, b) => a.mountpoint.localeCompare(b.mountpoint)), ...others];
}
