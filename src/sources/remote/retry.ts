// Attempts: how long one may be silent, and when the next is made. Each byte buys the server a little time, so a
// slow link goes on for as long as it needs, and a trickle runs out of time like silence.
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode, VdmountError } from '../../base/error.js';
import type { SourceContext } from '../source.js';
import { alarmAt, awakeNow, noticePauses } from './awake.js';
import { Connections, DEFAULT_CONNECTIONS } from './connections.js';
import { ForbiddenError, LEAST_RATE, TransientError } from './object.js';
import { perSession } from './shared.js';

const DEFAULT_RETRY_SECONDS = 60;
/** Someone is waiting at a terminal for the first contact with a server. */
const FIRST_CONTACT_MS = 10_000;
const UNREACHABLE = ['ECONNREFUSED', 'EHOSTUNREACH', 'ENETUNREACH', 'ENOENT'];
const BACKOFF_MS = { least: 50, most: 2000 };
const SILENCE_MS = { least: 1000, onlyAttempt: 4000, usual: 10_000, most: 120_000 };
const LONGEST_RETRY_AFTER_MS = 600_000;

/** What all requests to one origin know of it. Times are `awakeNow()`. */
export interface Server {
  readonly origin: string;
  readonly connections: Connections;
  /** When it last answered well. Zero if it never has. */
  answeredAt: number;
  /** From Retry-After, which holds for every request. */
  notBefore: number;
  /** Whether the latest attempt failed. */
  failing: boolean;
  /** Whether an outage has been logged, and its end not yet. */
  down: boolean;
}

const servers = perSession(() => new Map<string, Server>());

export function serverAt(context: SourceContext, origin: string): Server {
  const known = servers(context);
  if (!known.has(origin)) {
    const connections = new Connections(context.options.connections ?? DEFAULT_CONNECTIONS);
    known.set(origin, { origin, connections, answeredAt: 0, notBefore: 0, failing: false, down: false });
  }
  return known.get(origin)!;
}

export interface Job<T> {
  server: Server;
  /** Ends the job at once. */
  signal: AbortSignal;
  /** When the caller began to wait, if that was before now. */
  since?: number;
  /** For what nobody waits for. */
  once?: boolean;
  /** Bytes that have `arrived` put off the stall alarm. Those `gained` for good add to the time for retries too. */
  attempt(signal: AbortSignal, alive: (arrived: number, gained?: number) => void): Promise<T>;
}

/** Makes one attempt, which is aborted with the job's signal or once it is `silenceMs` behind the least rate. */
export async function watched<T>(
  job: Pick<Job<T>, 'signal' | 'attempt'> & { server?: Server },
  silenceMs: number,
  onGain?: (earnedMs: number) => void,
): Promise<T> {
  job.signal.throwIfAborted();
  const controller = new AbortController();
  const stop = (): void => controller.abort(job.signal.reason);
  const timeFor = (bytes: number): number => (bytes * (job.server?.connections.inFlight ?? 1)) / LEAST_RATE;
  let due = awakeNow() + silenceMs;
  let heardAt = -Infinity;
  const cancelAlarm = alarmAt(
    () => due,
    () => {
      const sent = awakeNow() - heardAt < silenceMs ? 'next to nothing' : 'nothing';
      controller.abort(
        new TransientError('ETIMEDOUT', `the server sent ${sent} for ${Math.round(silenceMs / 1000)} s`),
      );
    },
  );
  job.signal.addEventListener('abort', stop);
  try {
    return await job.attempt(controller.signal, (arrived, gained) => {
      heardAt = awakeNow();
      due = Math.min(heardAt + silenceMs, due + timeFor(arrived));
      if (gained) onGain?.(timeFor(gained));
    });
  } catch (error) {
    throw controller.signal.aborted ? controller.signal.reason : error;
  } finally {
    cancelAlarm();
    job.signal.removeEventListener('abort', stop);
  }
}

async function waitUntil(time: number, signal: AbortSignal): Promise<void> {
  while (awakeNow() < time) {
    await sleep(Math.min(time - awakeNow() + 1, LONGEST_RETRY_AFTER_MS), undefined, { signal }).catch(() =>
      signal.throwIfAborted(),
    );
  }
}

export function noteAnswer({ log, health }: SourceContext, server: Server): void {
  health.clear(server.origin);
  if (server.down)
    log.info({ event: 'server-back', server: server.origin }, `${server.origin} answers again`);
  server.answeredAt = awakeNow();
  server.failing = server.down = false;
}

export function noteOutage({ log, health }: SourceContext, server: Server, reason: string): void {
  if (!server.answeredAt) return;
  health.note(server.origin, 'server-down', reason);
  if (server.down) return;
  server.down = true;
  log.warn({ event: 'server-down', server: server.origin, reason }, `${server.origin} is failing: ${reason}`);
}

/** Runs the job until it succeeds, fails for good, or has failed for as long as the user allows. */
export function retrying<T>(context: SourceContext, job: Job<T>): Promise<T> {
  const release = noticePauses();
  return attempts(context, job).finally(release);
}

async function attempts<T>(context: SourceContext, job: Job<T>): Promise<T> {
  const { server, signal } = job;
  const firstContact = server.answeredAt === 0;
  const retryMs = (context.options.retryFor ?? DEFAULT_RETRY_SECONDS) * 1000;
  const allowedMs = firstContact ? Math.min(retryMs, FIRST_CONTACT_MS) : retryMs;
  // Time spent queueing counts only if the server was failing meanwhile.
  let deadline = Math.max(job.since ?? awakeNow(), server.answeredAt) + allowedMs;
  // A short --retry-for still leaves time for a second attempt after a stall.
  let silenceMs = Math.min(SILENCE_MS.usual, retryMs > 0 ? retryMs / 3 : Infinity);
  // Where it does not, the one attempt must not fail a server that is merely slow.
  const leastSilenceMs = retryMs < 2 * SILENCE_MS.least ? SILENCE_MS.onlyAttempt : SILENCE_MS.least;
  const gaveUp = (reason: string): VdmountError =>
    new VdmountError('EIO', `${reason}; gave up after ${allowedMs / 1000} s`);
  let failures = 0;
  const onGain = (earnedMs: number): void => {
    deadline = Math.min(awakeNow() + allowedMs, deadline + earnedMs);
    failures = 0;
  };
  for (let failure: VdmountError | undefined; ;) {
    while (awakeNow() < server.notBefore) {
      await waitUntil(Math.min(server.notBefore, job.once ? 0 : deadline), signal);
      if (job.once || server.notBefore > deadline) {
        throw new VdmountError(
          'EIO',
          `${failure?.reason ?? 'the server is busy'}, and asks us to wait longer`,
        );
      }
    }
    const queuedAt = awakeNow();
    const slot = await server.connections.take(signal, !job.once);
    if (server.answeredAt > queuedAt) deadline = Math.max(deadline, server.answeredAt + allowedMs);
    // Behind requests that all time out, each must not add a wait of its own.
    if (server.failing && awakeNow() > Math.max(deadline, queuedAt + leastSilenceMs)) {
      slot.failed();
      throw gaveUp(failure?.reason ?? 'the server does not answer');
    }
    try {
      const patience = retryMs > 0 ? Math.min(silenceMs, deadline - awakeNow()) : silenceMs;
      const result = await watched(job, Math.max(leastSilenceMs, patience), onGain);
      slot.answered();
      noteAnswer(context, server);
      return result;
    } catch (error) {
      const forbidden = error instanceof ForbiddenError;
      const turnedAway = forbidden || (error instanceof TransientError && error.code !== 'ETIMEDOUT');
      if (!turnedAway) slot.failed();
      else if (slot.refused(forbidden) && forbidden && !job.once) continue;
      if (!(error instanceof TransientError)) throw error;
      failure = error;
      const now = awakeNow();
      server.failing = true;
      server.notBefore = Math.max(
        server.notBefore,
        now + Math.min(error.retryAfterMs ?? 0, LONGEST_RETRY_AFTER_MS),
      );
      if (job.once || (firstContact && hasCode(error, ...UNREACHABLE))) throw error;
      if (++failures > 2 || now >= deadline) noteOutage(context, server, error.reason);
      if (now >= deadline) throw gaveUp(error.reason);
      // Cold storage can be slow to its first byte, so each stall earns the server more time.
      if (error.code === 'ETIMEDOUT') silenceMs = Math.min(SILENCE_MS.most, silenceMs * 2);
      // Jitter keeps many mounts from coming back in step.
      const backoff =
        Math.min(BACKOFF_MS.most, BACKOFF_MS.least * 2 ** (failures - 1)) * (1 - Math.random() / 2);
      context.counters.retries++;
      await waitUntil(Math.min(deadline, now + backoff), signal);
    }
  }
}
