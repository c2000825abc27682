// A mount served by the process that was asked for it, as under systemd.
import { explain } from '../../base/error.js';
import { frontendFor } from '../frontends.js';
import { createLog, stderrIsJournal, toStderr } from '../logging/log.js';
import type { DaemonRequest } from './background.js';
import { withAbsolutePaths } from '../request/paths.js';
import { serve, type ServeHooks } from './serve.js';

/** Resolves when the mount has ended. Whoever called shows a failure; a log file gets it too. */
export async function mountInForeground(
  asked: DaemonRequest,
  hooks: Pick<ServeHooks, 'askKey' | 'ready'> = {},
): Promise<void> {
  const request = withAbsolutePaths(asked);
  const frontend = await frontendFor(request);
  const { place } = frontend;
  const { logFile, logFormat, logLevel } = request.options;
  const journal = stderrIsJournal();
  const logPlace =
    logFile === undefined
      ? { name: journal ? 'the journal' : 'standard error', sink: toStderr }
      : (await import('../logging/destinations.js')).logFile(logFile, request, place, toStderr);
  const options = { logFormat, logLevel: logLevel ?? (journal || logFile ? 'info' : 'warn') };
  const log = createLog(options, logPlace.sink, { mountpoint: place });
  const notifier = process.env.NOTIFY_SOCKET
    ? (await import('./systemd-notify.js')).takeNotifier(log)
    : undefined;
  try {
    await serve(request, frontend, { log, logPlace, notifier, ...hooks });
  } catch (error) {
    if (logFile !== undefined) log.error({}, explain(error).message);
    throw error;
  }
}
