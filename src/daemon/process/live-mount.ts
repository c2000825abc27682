// A mount's life within the process that serves it.
import { explain } from '../../base/error.js';
import type { Counters, Log } from '../../base/report.js';
import { checkMountable, mountFuse, type FuseMount } from '../../serve/fuse/index.js';
import type { LocalShare } from '../../sources/remote/fill.js';
import { summaryOf, type LayerSummary } from '../../open/chain.js';
import { Session, type OpenOptions } from '../../open/session.js';
import { openDisks } from '../../exports/index.js';
import { takesWrites } from '../../exports/request.js';
import { Jobs } from '../jobs/jobs.js';
import { checkOptions, type MountRequest } from '../request/options.js';

/** What a mount is, for whoever asks. */
export interface MountFacts {
  mountpoint: string;
  pid: number;
  view: string;
  transport: string;
  uuid: string;
  writable: boolean;
  /** The names in the mountpoint, the main file first. */
  files: string[];
  /** Top first. */
  chain: LayerSummary[];
}

export interface LiveMount {
  readonly facts: MountFacts;
  readonly counters: Counters;
  readonly fuse: FuseMount;
  readonly jobs: Jobs;
  /** Settles once the mount is gone, and all is flushed and closed. Rejects if that failed. */
  readonly closed: Promise<void>;
  /** How much of the remote files the cache holds, if there is one. */
  localShare?(): Promise<LocalShare | undefined>;
  /** Fails whatever waits for a server, now and from now on. */
  stopWaiting(): void;
}

/** Mounts, or throws with nothing mounted and nothing changed. `request.mountpoint` has no links in it. */
export async function startMount(
  request: MountRequest,
  baseLog: Log,
  askKey?: OpenOptions['askKey'],
  /** Gives up a start that has not finished. */
  cancel?: AbortSignal,
): Promise<LiveMount> {
  const { mountpoint, options } = request;
  const { transport, mountOptions = [], out: view = 'raw' } = options;
  checkOptions(options);
  const audit =
    options.audit === undefined
      ? undefined
      : new (await import('../logging/audit.js')).Audit(options.audit, request);
  const log = audit?.tap(baseLog) ?? baseLog;
  const session = new Session({ ...options, log, askKey, signal: cancel, isMount: true });
  const filling = options.remoteCache ? await import('../../sources/remote/fill.js') : undefined;
  const { counters } = session;

  async function start(): Promise<Pick<LiveMount, 'fuse' | 'facts' | 'jobs'>> {
    await checkMountable({ mountpoint, transport, mountOptions });
    const disks = await openDisks(session, { ...request, place: mountpoint });
    const { top, uuid } = disks;
    const jobs = new Jobs({ session, layer: top, uuid, ephemeral: options.ephemeral ?? false });
    const { entries, scratch } = await disks.named(jobs.guest);
    if (options.fill) await filling?.fillBehindReaders(session);
    cancel?.throwIfAborted();
    audit?.open(session);
    const writable = takesWrites(options);
    const source = disks.image.label;
    const fuse = await mountFuse({
      mountpoint,
      entries,
      scratch,
      readOnly: !writable,
      remote: session.hasRemoteSource,
      transport,
      source,
      mountOptions,
      log,
      counters,
    });
    try {
      cancel?.throwIfAborted();
      await disks.confirm();
      audit?.record({
        event: 'mount',
        ...audit.attempt(),
        writable,
        uuid,
        ...audit.identities(session, top),
      });
    } catch (error) {
      await fuse.unmount('force');
      await fuse.drained;
      throw error;
    }
    const chain = summaryOf(top);
    const files = entries.map(({ name }) => name);
    log.debug(
      { chain, files },
      `serving ${chain.map(({ location }) => location).join(' on ')} through ${fuse.transport}`,
    );
    return {
      fuse,
      jobs,
      facts: { mountpoint, pid: process.pid, view, transport: fuse.transport, uuid, writable, files, chain },
    };
  }

  async function finish(fuse: FuseMount, jobs: Jobs): Promise<void> {
    await fuse.detached;
    session.stopWaiting();
    await jobs.close();
    await fuse.drained;
    const failure = await session.close().catch(explain);
    log.debug({ ...counters }, `read ${counters.bytesRead} bytes and wrote ${counters.bytesWritten}`);
    audit?.record({ event: 'unmount', ...counters, failure: failure?.message });
    audit?.close();
    if (failure) throw failure;
  }

  const { fuse, facts, jobs } = await session.guard(start).catch((error: unknown) => {
    audit?.refused(session, error);
    audit?.close();
    throw error;
  });
  return {
    facts,
    counters,
    fuse,
    jobs,
    closed: finish(fuse, jobs),
    localShare: filling?.shareWatcher(session),
    stopWaiting: () => session.stopWaiting(),
  };
}
