// Serves one mount as a process's whole job: signals, the control socket, and the end.
import { explain, hasCode } from '../disk/error.js';
import type { Log } from '../disk/report.js';
import type { OpenOptions } from '../stack/session.js';
import { listen } from './control.js';
import { startMount, type LiveMount, type MountFacts } from './mount.js';
import { canonicalMountpoint } from './mountpoint.js';
import type { MountRequest } from './options.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** How long a stop waits for a server that the last writes need. */
const STOP_PATIENCE_MS = 10_000;

/** How a mount ended. */
export interface Outcome {
  failure?: string;
}

export interface ServeHooks {
  log: Log;
  askKey?: OpenOptions['askKey'];
  ready?(facts: MountFacts): void;
}

async function stop(mount: LiveMount, log: Log): Promise<void> {
  setTimeout(() => mount.stopWaiting(), STOP_PATIENCE_MS).unref();
  try {
    await mount.fuse.unmount('normal');
  } catch (error) {
    if (hasCode(error, 'EBUSY')) log.warn({}, 'stopping while files are still open');
    await mount.fuse.unmount('force');
  }
}

/** Resolves when the mount has ended, with everything flushed. */
export async function serve(asked: MountRequest, { log, askKey, ready }: ServeHooks): Promise<void> {
  const mountpoint = canonicalMountpoint(asked.mountpoint);
  process.title = `vdmount ${mountpoint}`;
  let end!: (outcome: Outcome) => void;
  const outcome = new Promise<Outcome>((resolve) => (end = resolve));
  const stopListening = await listen(mountpoint, { closed: () => outcome });
  try {
    const mount = await startMount({ ...asked, mountpoint }, log, askKey);
    let stopping = false;
    for (const signal of STOP_SIGNALS) {
      process.on(signal, () => {
        if (stopping) return mount.stopWaiting();
        stopping = true;
        stop(mount, log).catch((error: unknown) => log.error({ event: 'error' }, explain(error).message));
      });
    }
    ready?.(mount.facts);
    await mount.closed;
    end({});
  } catch (error) {
    end({ failure: explain(error).message });
    throw error;
  } finally {
    stopListening();
  }
}
