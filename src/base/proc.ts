// What /proc tells of mounts and processes. Nothing here looks inside a mount, which may be dead.
// Thousands of small files may be read, so this stays off the thread pool, where they would take seconds.
import { readdirSync, readFileSync } from 'node:fs';
import { orElse } from './or-else.js';

export interface MountEntry {
  /** Within one mount namespace. */
  id: string;
  mountpoint: string;
  source: string;
  type: string;
  /** `major:minor` */
  device: string;
  readOnly: boolean;
  /** The file system's own, joined by commas. */
  options: string;
}

export const MOUNT_TYPE = 'fuse.vdmount';

/** Empty if it cannot be read: processes come and go, and other users' are closed to us. */
export const kernelText = (path: string): string => orElse(() => readFileSync(path, 'utf8'), '');
export const kernelNames = (path: string): string[] => orElse(() => readdirSync(path), []);

export const processIds = (): string[] => kernelNames('/proc').filter((name) => /^\d+$/.test(name));

function unescapeField(field = ''): string {
  return field.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(parseInt(code, 8)));
}

/** In the kernel's order: of two mounts on one folder, the later is the visible one. */
export function listMounts(pid = 'self'): MountEntry[] {
  const lines = kernelText(`/proc/${pid}/mountinfo`).split('\n').filter(Boolean);
  return lines.map((line) => {
    const fields = line.split(' ');
    const [id = '', , device = '', , mountpoint, flags = ''] = fields;
    const [type = '', source = '', options = ''] = fields.slice(fields.indexOf('-') + 1).map(unescapeField);
    const readOnly = flags.split(',').includes('ro');
    return { id, mountpoint: unescapeField(mountpoint), source, type, device, readOnly, options };
  });
}

export function mountAt(mountpoint: string): MountEntry | undefined {
  return listMounts().findLast((entry) => entry.mountpoint === mountpoint);
}

/** The `id` of the mount that an open file lies in. */
export function mountIdOf(fd: number | string, pid = 'self'): string | undefined {
  return /^mnt_id:\s*(\d+)/m.exec(kernelText(`/proc/${pid}/fdinfo/${fd}`))?.[1];
}

/** A file's `dev` as `major:minor`. */
export function deviceOf(dev: number): string {
  return `${(dev >>> 8) & 0xfff}:${(dev & 0xff) | ((dev >>> 12) & 0xfff00)}`;
}

/** `major:minor` as the lists of locks and mappings spell it. */
export function deviceInHex(device: string): string {
  return device.replace(/\d+/g, (part) => Number(part).toString(16).padStart(2, '0'));
}
