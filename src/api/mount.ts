import { join } from 'node:path';
import { misuse } from '../base/error.js';
import { checkApiOptions, HOOKS } from '../options/api.js';
import { UNMOUNT_OPTIONS, type LogOptions } from '../options/mount.js';
import { MOUNT_IMAGE_OPTIONS } from '../options/table.js';
import type { OpenOptions } from '../open/session.js';
import { unmount as unmountAndWait, type UnmountOptions } from '../daemon/control/unmount.js';
import { mountInBackground } from '../daemon/process/background.js';
import { mountRequest, type GivenMountOptions } from '../daemon/request/options.js';

export interface MountImageOptions
  extends GivenMountOptions, LogOptions, Pick<OpenOptions, 'log' | 'askKey'> {}

export interface Mount {
  /** The path of the main file. */
  readonly file: string;
  readonly mountpoint: string;
  readonly uuid: string;
  /** The process that serves the mount. It outlives this one, until the mount ends. */
  readonly pid: number;
  /** Resolves once everything is flushed and closed. */
  unmount(): Promise<void>;
}

/** Mounts an image in a process of its own, so that the caller may use the files in any way. */
export async function mountImage(
  image: string,
  mountpoint: string,
  given: MountImageOptions = {},
): Promise<Mount> {
  if (typeof image !== 'string' || typeof mountpoint !== 'string')
    throw misuse('mountImage takes the names of an image and a mountpoint, and then its options');
  const table = { ...MOUNT_IMAGE_OPTIONS, log: HOOKS.log, askKey: HOOKS.askKey };
  const { log, askKey, ...options } = checkApiOptions('mountImage', table, given);
  const request = mountRequest([{ type: options.in, files: [image] }], mountpoint, options);
  const facts = await mountInBackground(request, { log, askKey });
  const { uuid, pid, files } = facts;
  return {
    file: join(facts.mountpoint, files[0]!),
    mountpoint: facts.mountpoint,
    uuid,
    pid,
    unmount: () => unmountAndWait(facts.mountpoint, { log }),
  };
}

/** Unmounts, and resolves once the serving process has flushed and closed everything. */
export async function unmount(mountpoint: string, given: UnmountOptions = {}): Promise<void> {
  await unmountAndWait(mountpoint, checkApiOptions('unmount', { ...UNMOUNT_OPTIONS, log: HOOKS.log }, given));
}
