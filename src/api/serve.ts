import { unmount } from '../daemon/control/unmount.js';
import { mountInBackground } from '../daemon/process/background.js';
import { serverRequest } from '../daemon/request/server.js';
import { checkApiOptions, HOOKS } from '../options/api.js';
import type { ServerOptions } from '../options/server.js';
import { SERVE_IMAGE_OPTIONS } from '../options/table.js';
import type { MountImageOptions } from './mount.js';

export interface ServeImageOptions
  extends
    Omit<MountImageOptions, 'out' | 'uuid' | 'geometry' | 'transport' | 'mountOptions'>,
    ServerOptions {}

export interface Server {
  /** Of the default export, as QEMU and libnbd take it. */
  readonly uri: string;
  /** The names of all exports, the default one first. */
  readonly exports: string[];
  /** The process that serves. It outlives this one, until it is ended. */
  readonly pid: number;
  /** Fails while clients are connected. Resolves once everything is flushed and closed. */
  close(): Promise<void>;
}

/** Serves an image over NBD, in a process of its own. */
export async function serveImage(image: string, given: ServeImageOptions): Promise<Server> {
  const table = { ...SERVE_IMAGE_OPTIONS, log: HOOKS.log, askKey: HOOKS.askKey };
  const { log, askKey, ...options } = checkApiOptions('serveImage', table, given);
  const request = serverRequest([{ type: options.in, files: [image] }], options);
  const { uri, files, pid, mountpoint } = await mountInBackground(request, { log, askKey });
  return { uri: uri!, exports: files, pid, close: () => unmount(mountpoint, { log }) };
}
