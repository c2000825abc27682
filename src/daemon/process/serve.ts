// Serves one mount as a process's whole job: its log, signals, the control socket, systemd, and the end.
import { explain, hasCode, VdmountError } from '../../base/error.js';
import type { Log } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { detach, MOUNT_TYPE, mountAt } from '../../serve/fuse/mounts.js';
import { nativeNotify } from '../../native/notify.js';
import type { OpenOptions } from '../../open/session.js';
import { digestOf, listen, socketsFor, type Outcome, type Report } from '../control/socket.js';
import { startMount, type LiveMount, type MountFacts } from './live-mount.js';
import type { Notifier } from './systemd-notify.js';
import type { MountRequest } from '../request/options.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** How long a stop waits for a server that the last writes need. */
const STOP_PATIENCE_MS = 10_000;
/** How long an orderly end may take after a crash, when nothing can be relied on. */
const CRASH_PATIENCE_MS = 40_000;
/** A start that takes longer may be listing a large archive, so memory is kept small from then on. */
const SLOW_START_MS = 500;

export interface ServeHooks {
  log: Log;
  /** Where the log goes, for `status`. */
  logPlace: { readonly name: string };
  notifier?: Notifier;
  askKey?: OpenOptions['askKey'];
  ready?(facts: MountFacts): void;
}

/** Those whom our locks refuse are shown this. */
function setTitle(mountpoint: string): void {
  const title = `vdmount ${mountpoint}`;
  process.title = title;
  if (process.title === title || nativeNotify?.setLongTitle(Buffer.from(title)) === 0) return;
  process.title = `vdmount ...${mountpoint.slice('vdmount ...'.length - process.title.length)}`;
}

async function stopMount(mount: LiveMount, log: Log): Promise<void> {
  setTimeout(() => mount.stopWaiting(), STOP_PATIENCE_MS).unref();
  try {
    await mount.fuse.unmount('normal');
  } catch (error) {
    if (hasCode(error, 'EBUSY')) log.warn({}, 'stopping while files are still open');
  }
  // Even after a normal unmount, a copy in another mount namespace may be left.
  await mount.fuse.unmount('force');
}

function dieOf(signal: NodeJS.Signals): void {
  process.removeAllListeners(signal);
  process.kill(process.pid, signal);
}

/** Resolves when the mount has ended, with everything flushed. `request.mountpoint` has no links in it. */
export async function serve(request: MountRequest, hooks: ServeHooks): Promise<void> {
  const { log, logPlace, notifier, askKey } = hooks;
  const { mountpoint } = request;
  const report: Omit<Report, 'log'> = {
    mountpoint,
    pid: process.pid,
    state: 'starting',
    since: new Date().toISOString(),
    digest: digestOf(request),
  };
  const startUp = new AbortController();
  const cancelled = new Promise<never>(
    (_, reject) => (startUp.signal.onabort = () => reject(startUp.signal.reason)),
  );
  cancelled.catch(() => {});
  let mount: LiveMount | undefined;
  let interruption: NodeJS.Signals | undefined;
  let crash: VdmountError | undefined;

  function stop(): void {
    if (report.state === 'stopping' || report.state === 'closing') return mount?.stopWaiting();
    report.state = 'stopping';
    if (!mount) return startUp.abort(new VdmountError('ECANCELED', 'interrupted'));
    notifier?.stopping();
    stopMount(mount, log).catch((error: unknown) => log.error({}, explain(error).message));
  }

  function onSignal(signal: NodeJS.Signals): void {
    if (!mount && !interruption) {
      interruption = signal;
      // Start-up may be stuck where nothing reaches it, as in opening a FIFO.
      setTimeout(() => mount ?? dieOf(signal), STOP_PATIENCE_MS).unref();
    }
    stop();
  }

  function onCrash(error: unknown): void {
    log.error({}, `internal error: ${(error as Error | undefined)?.stack ?? String(error)}`);
    if (crash) return;
    crash = new VdmountError('EIO', `the mount ended on an internal error: ${explain(error).message}`);
    setTimeout(() => {
      const ours = report.device && mountAt(mountpoint)?.device === report.device;
      void Promise.allSettled([ours && detach(mountpoint, { lazy: true })]).then(() => dieOf('SIGTERM'));
    }, CRASH_PATIENCE_MS).unref();
    stop();
  }

  async function start(socket: string): Promise<LiveMount> {
    if (socketsFor(mountpoint, [process.geteuid!()]).length > 1 || mountAt(mountpoint)?.type === MOUNT_TYPE) {
      if (!startUp.signal.aborted) report.state = 'waiting';
      await (
        await import('../control/unmount.js')
      ).waitForMountpoint(mountpoint, socket, log, startUp.signal);
      if (!startUp.signal.aborted) report.state = 'starting';
    }
    startUp.signal.throwIfAborted();
    const asker = askKey && ((image: string) => Promise.race([askKey(image), cancelled]));
    return startMount(request, notifier?.watching(log) ?? log, asker, startUp.signal);
  }

  async function run(socket: string): Promise<void> {
    const tune = (): void => void import('./v8-tuning.js').then(({ tuneV8 }) => tuneV8());
    setTimeout(tune, SLOW_START_MS).unref();
    mount = await start(socket);
    const { facts, counters, fuse, closed } = mount;
    Object.assign(report, facts, { counters, device: mountAt(mountpoint)?.device, state: 'serving' });
    void fuse.detached.then(() => {
      report.state = 'closing';
      notifier?.stopping();
    });
    if (startUp.signal.aborted) stop();
    else {
      notifier?.ready(mount);
      hooks.ready?.(facts);
      log.info({ uuid: facts.uuid }, `mounted ${facts.chain[0]!.location} as ${printable(facts.files[0]!)}`);
    }
    tune();
    await closed;
    if (crash) throw crash;
    log.info({ ...counters }, 'unmounted, with everything flushed');
  }

  setTitle(mountpoint);
  for (const signal of STOP_SIGNALS) process.on(signal, onSignal);
  // Unheard, it would make Node open a debugger's port.
  process.on('SIGUSR1', () => {});
  process.on('uncaughtException', onCrash);
  let end!: (outcome: Outcome) => void;
  const outcome = new Promise<Outcome>((resolve) => (end = resolve));
  const control = await listen(mountpoint, {
    status: async () => ({
      local: await mount?.localShare?.(),
      ...report,
      jobs: mount?.jobs.reports(),
      log: logPlace.name,
    }),
    closed: () => outcome,
    job: (socket) => void (mount?.jobs.accept(socket).catch(() => socket.destroy()) ?? socket.destroy()),
    stop() {
      if (report.state === 'serving') stop();
      return {};
    },
  });
  try {
    await run(control.path);
    end({});
  } catch (error) {
    end({ failure: explain(crash ?? error).message });
    throw crash ?? error;
  } finally {
    control.close();
    await notifier?.close();
    if (interruption) dieOf(interruption);
  }
}
