// A served disk's life within the process that serves it.
import { explain } from '../base/error.js';
import type { Counters, Log } from '../base/report.js';
import type { LocalShare } from '../sources/remote/fill.js';
import { summaryOf, type LayerSummary } from '../open/chain.js';
import { Session, type OpenOptions } from '../open/session.js';
import { openDisks } from '../exports/index.js';
import { looksForVolumes, takesWrites } from '../exports/request.js';
import { pathsOf } from '../exports/tree.js';
import type { Attachment, Frontend } from './frontend.js';
import { Jobs } from './jobs/jobs.js';
import type { RecordFile } from './logging/record-file.js';
import { checkOptions, type ServeRequest } from './request/options.js';

/** What is served, for whoever asks. */
export interface ServedFacts {
  /** The frontend's place. */
  mountpoint: string;
  pid: number;
  view: string;
  transport: string;
  uuid: string;
  writable: boolean;
  /** The names of the disks, the main one first. */
  files: string[];
  /** Top first. */
  chain: LayerSummary[];
}

export interface ServedDisk {
  readonly facts: ServedFacts;
  readonly counters: Counters;
  readonly attachment: Attachment;
  readonly jobs: Jobs;
  /** Settles once consumers are gone, and all is flushed and closed. Rejects if that failed. */
  readonly closed: Promise<void>;
  /** How much of the remote files the cache holds, if there is one. */
  localShare?(): Promise<LocalShare | undefined>;
  /** Fails whatever waits for a server, now and from now on. */
  stopWaiting(): void;
}

export interface StartHooks extends Pick<OpenOptions, 'askKey'> {
  log: Log;
  /** The file that `log` goes to, which must be none of the inputs. */
  logFile?: RecordFile;
  /** Gives up a start that has not finished. */
  cancel?: AbortSignal;
}

/** Serves, or throws with nothing attached and nothing changed. */
export async function startServing(
  request: ServeRequest,
  frontend: Frontend,
  { log: baseLog, logFile, askKey, cancel }: StartHooks,
): Promise<ServedDisk> {
  const { place } = frontend;
  const { options } = request;
  const { out: view = 'raw' } = options;
  checkOptions(options);
  const audit =
    options.audit === undefined
      ? undefined
      : new (await import('./logging/audit.js')).Audit(options.audit, request, place);
  const log = audit?.tap(baseLog) ?? baseLog;
  const session = new Session({ ...options, log, askKey, signal: cancel, isMount: true });
  const filling = options.remoteCache ? await import('../sources/remote/fill.js') : undefined;
  const { counters } = session;

  async function start(): Promise<Pick<ServedDisk, 'attachment' | 'facts' | 'jobs'>> {
    await frontend.check();
    const disks = await openDisks(session, { ...request, place });
    const { top, uuid } = disks;
    const jobs = new Jobs({ session, layer: top, uuid, ephemeral: options.ephemeral ?? false });
    const { entries, scratch } = await disks.named(jobs.guest);
    await disks.requireKeysUsed();
    if (options.fill) await filling?.fillBehindReaders(session);
    cancel?.throwIfAborted();
    logFile?.checkAgainst(session);
    logFile?.open();
    audit?.open(session);
    const writable = takesWrites(options);
    const source = disks.image.label;
    const attachment = await frontend.attach({
      entries,
      scratch,
      readOnly: !writable,
      remote: session.hasRemoteSource,
      source,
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
        volumes: looksForVolumes(options)
          ? (await import('../volumes/describe.js')).treeJson(await disks.volumes())
          : undefined,
      });
    } catch (error) {
      await attachment.stop();
      await attachment.drained;
      throw error;
    }
    const chain = summaryOf(top);
    const files = pathsOf(entries);
    log.debug(
      { chain, files },
      `serving ${chain.map(({ location }) => location).join(' on ')} through ${attachment.transport}`,
    );
    return {
      attachment,
      jobs,
      facts: {
        mountpoint: place,
        pid: process.pid,
        view,
        transport: attachment.transport,
        uuid,
        writable,
        files,
        chain,
      },
    };
  }

  async function finish(attachment: Attachment, jobs: Jobs): Promise<void> {
    await attachment.detached;
    session.stopWaiting();
    await jobs.close();
    await attachment.drained;
    const failure = await session.close().catch(explain);
    log.debug({ ...counters }, `read ${counters.bytesRead} bytes and wrote ${counters.bytesWritten}`);
    audit?.record({ event: 'unmount', ...counters, failure: failure?.message });
    audit?.close();
    if (failure) throw failure;
  }

  const { attachment, facts, jobs } = await session.guard(start).catch((error: unknown) => {
    audit?.refused(session, error);
    audit?.close();
    logFile?.checkAgainst(session);
    throw error;
  });
  return {
    facts,
    counters,
    attachment,
    jobs,
    closed: finish(attachment, jobs),
    localShare: filling?.shareWatcher(session),
    stopWaiting: () => session.stopWaiting(),
  };
}
