// Who keeps a mount busy, as far as /proc shows us. Nothing here looks inside the mount.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { printable } from '../../base/text.js';
import { listMounts, type MountEntry } from '../../serve/fuse/mounts.js';

/** Processes come and go, and other users' are closed to us. */
function readOr<T>(read: () => T, otherwise: T): T {
  try {
    return read();
  } catch {
    return otherwise;
  }
}

const text = (path: string): string => readOr(() => readFileSync(path, 'utf8'), '');
const names = (path: string): string[] => readOr(() => readdirSync(path), []);
const link = (path: string): string => readOr(() => readlinkSync(path), '');

function isInside(path: string, { mountpoint }: MountEntry): boolean {
  return `${path}/`.startsWith(`${mountpoint}/`);
}

/** `ownIds` are the mount's IDs in our namespace. The process may reach it through others. */
function usesMount(pid: string, mount: MountEntry, ownIds: string[]): boolean {
  const ids = [...ownIds, ...idsOf(pid, mount)];
  const isOurs = (fd: string): boolean =>
    ids.includes(/^mnt_id:\s*(\d+)/m.exec(text(`/proc/${pid}/fdinfo/${fd}`))?.[1] ?? '');
  const device = mount.device.replace(/\d+/g, (part) => Number(part).toString(16).padStart(2, '0'));
  return (
    isInside(link(`/proc/${pid}/cwd`), mount) ||
    names(`/proc/${pid}/fdinfo`).some(isOurs) ||
    text(`/proc/${pid}/maps`).includes(` ${device} `)
  );
}

function idsOf(pid: string, { device }: MountEntry): string[] {
  return text(`/proc/${pid}/mountinfo`).match(new RegExp(`^\\d+(?= \\d+ ${device} )`, 'gm')) ?? [];
}

/** Processes, loop devices and mounts, each as a person would name it. */
export function holdersOf(mount: MountEntry): string[] {
  const ownIds = idsOf('self', mount);
  const processes = names('/proc')
    .filter((pid) => /^\d+$/.test(pid) && usesMount(pid, mount, ownIds))
    .map((pid) => `${text(`/proc/${pid}/comm`).trim()} (process ${pid})`);
  const loops = names('/sys/block')
    .filter((name) => isInside(text(`/sys/block/${name}/loop/backing_file`).trim(), mount))
    .map((name) => `/dev/${name}`);
  const mounts = listMounts()
    .filter(({ mountpoint }) => mountpoint.startsWith(`${mount.mountpoint}/`))
    .map(({ mountpoint }) => `the mount on ${mountpoint}`);
  return [...processes, ...loops, ...mounts].map(printable);
}
