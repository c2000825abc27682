// A served disk's life within the process that serves it.
import { explain } from '../base/error.js';
import type { Counters, Log } from '../base/report.js';
import type { LocalShare } from '../sources/remote/fill.js';
import { summaryOf, type LayerSummary } from '../open/chain.js';
import { Session, type OpenOptions } from '../open/session.js';
import { isWritable } from '../disk/disk.js';
import { openDisks, type LeftOut, type Medium } from '../exports/index.js';
import { looksForVolumes, takesWrites } from '../exports/request.js';
import { pathsOf } from '../exports/tree.js';
import type { Attachment, Frontend } from './frontend.js';
import { HealthReporter } from './health/report.js';
import { Requests } from './health/requests.js';
import { MediaJobs } from './jobs/media-jobs.js';
import type { RecordFile } from './logging/record-file.js';
import { checkOptions, type ServeRequest } from './request/options.js';

/** One disk of a set. */
export interface ServedMedium extends Pick<ServedFacts, 'uuid' | 'writable' | 'chain'> {
  file: string;
}

/** What is served, for whoever asks. */
export interface ServedFacts {
  /** The frontend's place. */
  mountpoint: string;
  pid: number;
  view: string;
  transport: string;
  /** Only an NBD server has one. */
  uri?: string;
  uuid: string;
  writable: boolean;
  /** The names of the disks, the main one first. */
  files: string[];
  /** Top first. */
  chain: LayerSummary[];
  /** Only for a set, of whose first disk `uuid` and `chain` speak. */
  disks?: ServedMedium[];
  leftOut?: LeftOut[];
}

export interface ServedDisk {
  readonly facts: ServedFacts;
  readonly counters: Counters;
  readonly health: HealthReporter;
  readonly attachment: Attachment;
  readonly jobs: MediaJobs;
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

function factsOf({ file, uuid, top }: Medium): ServedMedium {
  return { file: file!, uuid, writable: isWritable(top.disk), chain: summaryOf(top) };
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
  const requests = new Requests(session.health);

  async function start(): Promise<Pick<ServedDisk, 'attachment' | 'facts' | 'jobs'>> {
    await frontend.check();
    const disks = await openDisks(session, { ...request, place });
    const { top, uuid, media, leftOut, source } = disks;
    const set = options.allDisks ? media : undefined;
    const jobs = new MediaJobs(session, media, options.ephemeral ?? false);
    const { entries, scratch } = await disks.named(jobs.guests);
    await disks.requireKeysUsed();
    if (options.fill) await filling?.fillBehindReaders(session);
    cancel?.throwIfAborted();
    logFile?.checkAgainst(session);
    logFile?.open();
    audit?.open(session);
    const writable = takesWrites(options);
    const attachment = await frontend.attach({
      entries: requests.watch(entries),
      scratch,
      readOnly: !writable,
      remote: session.hasRemoteSource,
      source,
      log,
      counters,
      jobs,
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
        disks: set?.map((medium) => ({ ...factsOf(medium), chain: audit.chainOf(medium.top) })),
        leftOut,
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
    const files = attachment.server?.exports ?? pathsOf(entries);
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
        uri: attachment.server?.uri,
        uuid,
        writable,
        files,
        chain,
        disks: set?.map(factsOf),
        leftOut,
      },
    };
  }

  async function finish(attachment: Attachment, jobs: MediaJobs): Promise<void> {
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
    health: new HealthReporter(session, requests),
    attachment,
    jobs,
    closed: finish(attachment, jobs),
    localShare: filling?.shareWatcher(session),
    stopWaiting: () => session.stopWaiting(),
  };
}
