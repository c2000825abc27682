// A background mount's life. Until it is ready it reports to whoever asked for it, and after that to its own log.
import { explain, type VdmountError } from '../../base/error.js';
import { silentLog, type Log } from '../../base/report.js';
import type { OpenOptions } from '../../open/session.js';
import { logFile, systemLog } from '../logging/destinations.js';
import { frontendFor } from '../frontends.js';
import { createLog, logOf } from '../logging/log.js';
import type { DaemonRequest } from './background.js';
import type { ServedFacts } from '../served-disk.js';
import { serve } from './serve.js';

export interface Caller {
  log: Log;
  askKey?: OpenOptions['askKey'];
  ready(facts: ServedFacts): void;
  /** Resolves to whether the caller was still there to hear it. */
  failed(error: VdmountError): Promise<boolean>;
}

/** For when the caller has given up, so that nobody wants the mount. */
export function stopServing(): void {
  process.kill(process.pid, 'SIGTERM');
}

/** Ends the process when the mount has ended or failed. */
export async function serveDetached(request: DaemonRequest, caller: Caller): Promise<void> {
  const { options } = request;
  const toFile = options.logFile !== undefined;
  let mounted = false;
  let own = silentLog;
  const log = logOf((level, fields, message) => {
    if (!mounted) caller.log[level](fields, message);
    if (mounted || toFile) own[level](fields, message);
  });

  try {
    const frontend = await frontendFor(request);
    const mountpoint = frontend.place;
    const system = systemLog(mountpoint);
    const logPlace = toFile ? logFile(options.logFile!, request, mountpoint, system.sink) : system;
    own = createLog({ logLevel: toFile ? 'info' : 'warn', ...options }, logPlace.sink, { mountpoint });
    await serve(request, frontend, {
      log,
      logPlace,
      askKey: caller.askKey,
      ready(facts) {
        mounted = true;
        // The caller's folder may be on a volume that someone wants to unmount.
        process.chdir('/');
        caller.ready(facts);
      },
    });
  } catch (thrown) {
    const error = explain(thrown);
    const told = !mounted && (await caller.failed(error));
    if (!told || toFile) own.error({}, error.message);
    process.exitCode ||= 1;
  }
  setImmediate(() => process.exit());
}
