// Who keeps a mount busy, as far as /proc shows us. Nothing here looks inside the mount.
import { readlinkSync } from 'node:fs';
import { orElse } from '../../base/or-else.js';
import {
  deviceInHex,
  kernelNames,
  kernelText,
  listMounts,
  mountIdOf,
  processIds,
  type MountEntry,
} from '../../base/proc.js';
import { printable } from '../../base/text.js';

function isInside(path: string, { mountpoint }: MountEntry): boolean {
  return `${path}/`.startsWith(`${mountpoint}/`);
}

/** `ownIds` are the mount's IDs in our namespace. The process may reach it through others. */
function usesMount(pid: string, mount: MountEntry, ownIds: string[]): boolean {
  const ids = [...ownIds, ...idsOf(pid, mount)];
  const workingFolder = orElse(() => readlinkSync(`/proc/${pid}/cwd`), '');
  return (
    isInside(workingFolder, mount) ||
    kernelNames(`/proc/${pid}/fdinfo`).some((fd) => ids.includes(mountIdOf(fd, pid) ?? '')) ||
    kernelText(`/proc/${pid}/maps`).includes(` ${deviceInHex(mount.device)} `)
  );
}

function idsOf(pid: string, { device }: MountEntry): string[] {
  return listMounts(pid).flatMap((other) => (other.device === device ? other.id : []));
}

/** Processes, loop devices and mounts, each as a person would name it. */
export function holdersOf(mount: MountEntry): string[] {
  const ownIds = idsOf('self', mount);
  const processes = processIds()
    .filter((pid) => usesMount(pid, mount, ownIds))
    .map((pid) => `${kernelText(`/proc/${pid}/comm`).trim()} (process ${pid})`);
  const loops = kernelNames('/sys/block')
    .filter((name) => isInside(kernelText(`/sys/block/${name}/loop/backing_file`).trim(), mount))
    .map((name) => `/dev/${name}`);
  const mounts = listMounts()
    .filter(({ mountpoint }) => mountpoint.startsWith(`${mount.mountpoint}/`))
    .map(({ mountpoint }) => `the mount on ${mountpoint}`);
  return [...processes, ...loops, ...mounts].map(printable);
}
