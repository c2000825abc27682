// Has a mount served in the background, and waits until its files can be read.
import { misuse, VdmountError, type ErrorCode } from '../../base/error.js';
import { silentLog, type Log, type LogFields } from '../../base/report.js';
import type { OpenOptions } from '../../open/session.js';
import { takeDaemon } from './launch.js';
import { waitingLauncher } from './launcher.js';
import type { LogOptions } from '../../options/mount.js';
import type { ServedFacts } from '../served-disk.js';
import type { MountRequest } from '../request/options.js';
import type { ServerRequest } from '../request/server.js';
import { withAbsolutePaths } from '../request/paths.js';

export type DaemonRequest = (MountRequest | ServerRequest) & { options: LogOptions };

export type ToDaemon =
  { type: 'mount'; request: DaemonRequest; canAsk: boolean } | { type: 'key'; key: string };

export type FromDaemon =
  | { type: 'log'; level: keyof Log; fields: LogFields; message: string }
  | { type: 'key'; image: string }
  | { type: 'ready'; facts: ServedFacts }
  | { type: 'failed'; code: ErrorCode; reason: string; image?: string; offset?: number; misuse: boolean };

type Hooks = Pick<OpenOptions, 'log' | 'askKey'>;

/**
 * Until the mount is ready, what it logs goes to `log` rather than the system's, and `askKey` answers for it.
 * Unless `detached`, the mount's process stays in our process group.
 */
export async function mountInBackground(
  asked: DaemonRequest,
  hooks: Hooks = {},
  detached = true,
): Promise<ServedFacts> {
  const launcher = waitingLauncher();
  if (launcher) {
    const { mountAndStayBehind } = await import('./stay-behind.js');
    return mountAndStayBehind(launcher, withAbsolutePaths(asked, launcher.pid), hooks, detached);
  }
  return mountInDaemon(withAbsolutePaths(asked, process.pid), hooks, detached);
}

function mountInDaemon(
  request: DaemonRequest,
  { log = silentLog, askKey }: Hooks,
  detached: boolean,
): Promise<ServedFacts> {
  const child = takeDaemon(detached);
  const send = (message: ToDaemon): void => void child.send(message, () => {});
  send({ type: 'mount', request, canAsk: askKey !== undefined });
  return new Promise((resolve, reject) => {
    let failure: unknown;
    child.on('error', reject);
    // Only then are the image's locks free again.
    child.on('close', (code, signal) => {
      reject(
        failure ?? new VdmountError('EIO', `the mount's process ended early (${signal ?? `exit ${code}`})`),
      );
    });
    child.on('message', (message: FromDaemon) => {
      if (message.type === 'log') log[message.level](message.fields, message.message);
      else if (message.type === 'failed') {
        failure = message.misuse
          ? misuse(message.reason)
          : new VdmountError(message.code, message.reason, message);
      } else if (message.type === 'key') {
        askKey!(message.image).then(
          (key) => send({ type: 'key', key }),
          (error: unknown) => {
            failure = error;
            child.kill();
          },
        );
      } else {
        if (child.connected) child.disconnect();
        child.unref();
        resolve(message.facts);
      }
    });
  });
}
