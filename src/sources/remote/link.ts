// A remote object made dependable: retried, resumed, and held to the version that was first seen.
import { setTimeout as sleep } from 'node:timers/promises';
import { explain, failureOf, hasCode } from '../../base/error.js';
import { SECTOR } from '../../base/units.js';
import type { Extent } from '../../disk/disk.js';
import { describe, originOf, type RemoteLocation } from '../location.js';
import type { SourceContext } from '../source.js';
import { awakeNow } from './awake.js';
import { unsigned } from './identity.js';
import {
  ChangedError,
  otherCopy,
  TransientError,
  type Alive,
  type Connect,
  type RemoteObject,
  type Take,
} from './object.js';
import { noteAnswer, noteOutage, retrying, serverAt, watched, type Job, type Server } from './retry.js';
import { unlessAborted } from './shared.js';

/** What a session remembers of an object, even while it is closed. */
export interface Seen extends Pick<RemoteObject, 'size' | 'version' | 'stamp' | 'target' | 'sample'> {
  changed?: ChangedError;
}

type Urgency = Pick<Job<unknown>, 'since' | 'once'>;

const PROBE_SILENCE_MS = 3000;
const LISTEN_EVERY_MS = 50;

export class Link {
  readonly server: Server;
  readonly #label: string;
  #object?: RemoteObject;
  #connecting?: Promise<RemoteObject>;

  constructor(
    private readonly context: SourceContext,
    location: RemoteLocation,
    private readonly connect: Connect,
    private readonly signal: AbortSignal,
    private seen?: Seen,
  ) {
    this.server = serverAt(context, originOf(location));
    this.#label = describe(location);
  }

  /** How many requests the server gets at once. More than that wait here for their turn. */
  get connections(): number {
    return this.server.connections.cap;
  }

  /** Whether the server has shown that it can only send the whole object. */
  get needsDownload(): boolean {
    return this.#object?.download !== undefined;
  }

  /** Connects now. Otherwise the first read does. */
  open(): Promise<Seen> {
    return this.#run({}, async () => this.seen!);
  }

  fetch(into: Buffer, offset: number, urgency: Urgency): Promise<void> {
    let done = 0;
    const reach = (filled: number): void => {
      this.context.counters.bytesFetched += filled - done;
      done = filled;
    };
    return this.#run(urgency, async (object, signal, alive) => {
      const from = done;
      if (from === into.length) return;
      await object.fetch(into.subarray(from), offset + from, signal, (filled, arrived) => {
        const gained = Math.max(0, from + filled - done);
        reach(done + gained);
        alive(arrived, gained);
      });
      reach(into.length);
    });
  }

  /** A transfer that breaks starts again from the first byte, and `take` gets only what is new. */
  download(take: Take): Promise<void> {
    let done = 0;
    return this.#run({}, (object, signal, alive) =>
      object.download!((bytes, offset) => {
        const fresh = bytes.subarray(Math.max(0, done - offset));
        alive(bytes.length, fresh.length);
        if (fresh.length === 0) return undefined;
        this.context.counters.bytesFetched += fresh.length;
        done += fresh.length;
        return take(fresh, done - fresh.length);
      }, signal),
    );
  }

  /** Nothing if the server cannot tell. */
  status(offset: number, length: number): Promise<Extent[] | undefined> {
    return this.#run({}, async (object, signal, alive) =>
      object.status?.(offset, length, signal, (_, arrived) => alive(arrived)),
    );
  }

  get isInTrouble(): boolean {
    return [this.#label, this.server.origin].some((subject) => this.context.health.has(subject));
  }

  /** Clears what the server has said against this object, unless reads have found it changed, which is for good. */
  forgetTrouble(): void {
    if (!this.seen?.changed) this.context.health.clear(this.#label);
  }

  /** Tells the mount's health whether a read would work now. A change found here does not end reads from the cache. */
  async probe(): Promise<void> {
    const { server, seen } = this;
    if (!seen?.size || seen.changed || this.needsDownload || awakeNow() < server.notBefore) return;
    if (server.connections.inFlight > 0) return this.#listen();
    const attempt: Job<void>['attempt'] = async (signal, alive) => {
      const object = this.#object ?? (await this.#connected(signal, alive));
      await object.fetch(Buffer.alloc(Math.min(SECTOR, seen.size)), 0, signal, (_, arrived) =>
        alive(arrived),
      );
    };
    const ask = (): Promise<void> => watched({ signal: this.signal, attempt }, PROBE_SILENCE_MS);
    try {
      // A connection that has been idle may be gone, which says nothing of the server.
      await ask().catch((error: unknown) => {
        if (!(error instanceof TransientError) || error.code === 'ETIMEDOUT' || error.retryAfterMs)
          throw error;
        return ask();
      });
      noteAnswer(this.context, server);
      this.forgetTrouble();
    } catch (error) {
      if (!(error instanceof TransientError)) noteAnswer(this.context, server);
      this.#noteTrouble(error, error instanceof TransientError);
    }
  }

  /** Requests that are under way show as much as another would, which a busy server might refuse. */
  async #listen(): Promise<void> {
    const { server, context } = this;
    const [began, fetched] = [awakeNow(), context.counters.bytesFetched];
    while (server.connections.inFlight > 0 && server.answeredAt < began) {
      if (context.counters.bytesFetched > fetched)
        return server.failing ? undefined : noteAnswer(context, server);
      if (awakeNow() > began + PROBE_SILENCE_MS)
        return noteOutage(context, server, `the server sent nothing for ${PROBE_SILENCE_MS / 1000} s`);
      await sleep(LISTEN_EVERY_MS, undefined, { ref: false });
    }
  }

  #noteTrouble(error: unknown, isOutage: boolean): void {
    if (this.signal.aborted || failureOf(error) === 'unreadable') return;
    const { health } = this.context;
    const { reason } = explain(error);
    if (error instanceof ChangedError) health.note(this.#label, 'base-changed', reason);
    else if (isOutage) noteOutage(this.context, this.server, reason);
    else if (!this.seen?.changed) health.note(this.#label, 'server-refusing', reason);
  }

  /** The signal has been aborted, so a connection that is still being made closes when it arrives. */
  async close(): Promise<void> {
    await this.#object?.close();
  }

  async #run<T>(
    urgency: Urgency,
    use: (object: RemoteObject, ...rest: Parameters<Job<T>['attempt']>) => Promise<T>,
  ): Promise<T> {
    try {
      const result = await retrying(this.context, {
        ...urgency,
        server: this.server,
        signal: this.signal,
        attempt: async (signal, alive) => {
          if (this.seen?.changed) throw this.seen.changed;
          return use(this.#object ?? (await this.#connected(signal, alive)), signal, alive);
        },
      });
      this.forgetTrouble();
      return result;
    } catch (error) {
      if (this.seen && (!urgency.once || error instanceof ChangedError))
        this.#noteTrouble(error, this.server.failing && !hasCode(error, 'ENOENT', 'EACCES'));
      if (error instanceof ChangedError && this.seen && !this.seen.changed) {
        this.seen.changed = error;
        const image = this.#label;
        this.context.log.error({ event: 'source-changed', image }, `${image}: ${error.reason}`);
      }
      throw error;
    }
  }

  async #connected(signal: AbortSignal, alive: Alive): Promise<RemoteObject> {
    const pending = (this.#connecting ??= this.connect(alive).then((object) => this.#adopt(object)));
    try {
      return await unlessAborted(pending, signal);
    } finally {
      // One that stalls is not waited for again, though it is still adopted if it wins.
      if (this.#connecting === pending) this.#connecting = undefined;
    }
  }

  async #adopt(object: RemoteObject): Promise<RemoteObject> {
    const { size, version, stamp, target, sample } = object;
    const seen = (this.seen ??= { size, version, stamp, target, sample });
    const alike = this.context.options.assumeUnchanged && !!sample && sample === seen.sample;
    const same =
      size === seen.size && (alike || stamp === seen.stamp || (!!version && version === seen.version));
    if (same && !this.#object && !this.signal.aborted) return (this.#object = object);
    await object.close();
    this.signal.throwIfAborted();
    if (same) return this.#object!;
    const strayed = seen.target && unsigned(seen.target) !== (target && unsigned(target));
    throw strayed ? otherCopy() : new ChangedError('its size, ETag or date differs');
  }
}
