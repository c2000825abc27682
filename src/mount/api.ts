import { join } from 'node:path';
import type { OpenOptions } from '../stack/session.js';
import { mountInBackground } from './process/background.js';
import type { LogOptions } from '../options/mount.js';
import type { MountOptions } from './request/options.js';
import { unmount } from './control/unmount.js';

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
  { log, askKey, ...options }: MountOptions & LogOptions & Pick<OpenOptions, 'log' | 'askKey'> = {},
): Promise<Mount> {
  const facts = await mountInBackground({ image, mountpoint, options }, { log, askKey });
  const { uuid, pid, files } = facts;
  return {
    file: join(facts.mountpoint, files[0]!),
    mountpoint: facts.mountpoint,
    uuid,
    pid,
    unmount: () => unmount(facts.mountpoint, { log }),
  };
}
