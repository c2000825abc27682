// A mount served by the process that was asked for it, as under systemd.
import { explain } from '../../base/error.js';
import type { LogOptions } from '../../options/mount.js';
import { fuseFrontend } from '../fuse-frontend.js';
import { createLog, stderrIsJournal, toStderr } from '../logging/log.js';
import type { MountRequest } from '../request/options.js';
import { withAbsolutePaths } from '../request/paths.js';
import { serve, type ServeHooks } from './serve.js';

/** Resolves when the mount has ended. Whoever called shows a failure; a log file gets it too. */
export async function mountInForeground(
  asked: MountRequest & { options: LogOptions },
  hooks: Pick<ServeHooks, 'askKey' | 'ready'> = {},
): Promise<void> {
  const request = withAbsolutePaths(asked);
  const { logFile, logFormat, logLevel } = request.options;
  const journal = stderrIsJournal();
  const logPlace =
    logFile === undefined
      ? { name: journal ? 'the journal' : 'standard error', sink: toStderr }
      : (await import('../logging/destinations.js')).logFile(logFile, request, toStderr);
  const options = { logFormat, logLevel: logLevel ?? (journal || logFile ? 'info' : 'warn') };
  const log = createLog(options, logPlace.sink, { mountpoint: request.mountpoint });
  const notifier = process.env.NOTIFY_SOCKET
    ? (await import('./systemd-notify.js')).takeNotifier(log)
    : undefined;
  try {
    await serve(request, fuseFrontend(request), { log, logPlace, notifier, ...hooks });
  } catch (error) {
    if (logFile !== undefined) log.error({}, explain(error).message);
    throw error;
  }
}
