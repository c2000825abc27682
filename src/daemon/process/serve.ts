// Serves one disk as a process's whole job: its log, signals, the control socket, systemd, and the end.
import { explain, VdmountError } from '../../base/error.js';
import type { Log } from '../../base/report.js';
import { printable } from '../../base/text.js';
import { nativeNotify } from '../../native/notify.js';
import type { OpenOptions } from '../../open/session.js';
import { digestOf, listen, type Outcome, type Report, type Wishes } from '../control/socket.js';
import type { Attachment, Frontend, ServerState } from '../frontend.js';
import { startServing, type ServedDisk, type ServedFacts, type StartHooks } from '../served-disk.js';
import type { Notifier } from './systemd-notify.js';
import type { ServeRequest } from '../request/options.js';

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
  logPlace: { readonly name: string; file?: StartHooks['logFile'] };
  notifier?: Notifier;
  askKey?: OpenOptions['askKey'];
  ready?(facts: ServedFacts): void;
}

/** Those whom our locks refuse are shown this. */
function setTitle(place: string): void {
  const title = `vdmount ${place}`;
  process.title = title;
  if (process.title === title || nativeNotify.setLongTitle(Buffer.from(title)) === 0) return;
  process.title = `vdmount ...${place.slice('vdmount ...'.length - process.title.length)}`;
}

function dieOf(signal: NodeJS.Signals): void {
  process.removeAllListeners(signal);
  process.kill(process.pid, signal);
}

/** Resolves when the serving has ended, with everything flushed. */
export async function serve(request: ServeRequest, frontend: Frontend, hooks: ServeHooks): Promise<void> {
  const { log, logPlace, notifier, askKey } = hooks;
  const { place } = frontend;
  const report: Omit<Report, 'log'> = {
    mountpoint: place,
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
  let served: ServedDisk | undefined;
  let interruption: NodeJS.Signals | undefined;
  let crash: VdmountError | undefined;

  function stop(): void {
    if (report.state === 'stopping' || report.state === 'closing') return served?.stopWaiting();
    report.state = 'stopping';
    if (!served) return startUp.abort(new VdmountError('ECANCELED', 'interrupted'));
    notifier?.stopping();
    setTimeout(() => served?.stopWaiting(), STOP_PATIENCE_MS).unref();
    served.attachment.stop().catch((error: unknown) => log.error({}, explain(error).message));
  }

  function onSignal(signal: NodeJS.Signals): void {
    if (!served && !interruption) {
      interruption = signal;
      // Start-up may be stuck where nothing reaches it, as in opening a FIFO.
      setTimeout(() => served ?? dieOf(signal), STOP_PATIENCE_MS).unref();
    }
    stop();
  }

  function onCrash(error: unknown): void {
    log.error({}, `internal error: ${(error as Error | undefined)?.stack ?? String(error)}`);
    if (crash) return;
    crash = new VdmountError('EIO', `the mount ended on an internal error: ${explain(error).message}`);
    setTimeout(() => {
      void Promise.allSettled([served?.attachment.abandon()]).then(() => dieOf('SIGTERM'));
    }, CRASH_PATIENCE_MS).unref();
    stop();
  }

  async function start(socket: string): Promise<ServedDisk> {
    const vacancy = frontend.vacancy(socket, log, startUp.signal);
    if (vacancy) {
      if (!startUp.signal.aborted) report.state = 'waiting';
      await vacancy;
      if (!startUp.signal.aborted) report.state = 'starting';
    }
    startUp.signal.throwIfAborted();
    const asker = askKey && ((image: string) => Promise.race([askKey(image), cancelled]));
    return startServing(request, frontend, {
      log: notifier?.watching(log) ?? log,
      logFile: logPlace.file,
      askKey: asker,
      cancel: startUp.signal,
    });
  }

  async function status({ check }: Wishes): Promise<Report> {
    const [local] = await Promise.all([served?.localShare?.(), check && served?.health.check(true)]);
    return {
      local,
      ...report,
      ...served?.attachment.server?.state(),
      ...served?.health.report(),
      jobs: served?.jobs.reports(),
      log: logPlace.name,
    };
  }

  function release(isLazy: boolean): Partial<ServerState> {
    const server = report.state === 'serving' ? served?.attachment.server : undefined;
    const state = server?.state();
    if (state?.clients === 0) stop();
    else if (isLazy) server?.retire();
    return state ?? {};
  }

  async function shareStatus({ handedTo, device, detached }: Attachment): Promise<void> {
    if (handedTo === undefined || device === undefined) return;
    try {
      const { outlineAddress, serveOutline } = await import('../control/outline.js');
      const end = await serveOutline(outlineAddress(place, device), handedTo, () => status({ check: true }));
      void detached.then(end);
    } catch (error) {
      log.warn({}, `user ${handedTo} cannot ask for the status: ${explain(error).reason}`);
    }
  }

  async function run(socket: string): Promise<void> {
    const tune = (): void => void import('./v8-tuning.js').then(({ tuneV8 }) => tuneV8());
    setTimeout(tune, SLOW_START_MS).unref();
    served = await start(socket);
    const { facts, counters, attachment, closed } = served;
    Object.assign(report, facts, { counters, device: attachment.device, state: 'serving' });
    void attachment.detached.then(() => {
      report.state = 'closing';
      notifier?.stopping();
    });
    await shareStatus(attachment);
    if (startUp.signal.aborted) stop();
    else {
      notifier?.ready(served);
      hooks.ready?.(facts);
      const what = facts.disks
        ? `a set of ${facts.disks.length}`
        : `${facts.chain[0]!.location} as ${printable(facts.files[0]!)}`;
      log.info({ uuid: facts.uuid }, `${facts.uri ? 'serving' : 'mounted'} ${what}`);
    }
    tune();
    await closed;
    if (crash) throw crash;
    log.info({ ...counters }, `${facts.uri ? 'stopped' : 'unmounted'}, with everything flushed`);
  }

  setTitle(place);
  for (const signal of STOP_SIGNALS) process.on(signal, onSignal);
  // Unheard, it would make Node open a debugger's port.
  process.on('SIGUSR1', () => {});
  process.on('uncaughtException', onCrash);
  let end!: (outcome: Outcome) => void;
  const outcome = new Promise<Outcome>((resolve) => (end = resolve));
  const control = await listen(place, {
    status,
    closed: () => outcome,
    release: () => release(false),
    retire: () => release(true),
    job: (socket, disk) =>
      void (served?.jobs.accept(socket, disk).catch(() => socket.destroy()) ?? socket.destroy()),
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
    notifier?.close();
    if (interruption) dieOf(interruption);
  }
}
