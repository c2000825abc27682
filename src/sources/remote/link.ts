// A remote object made dependable: retried, resumed, and held to the version that was first seen.
import type { Extent } from '../../disk/disk.js';
import { describe, originOf, type RemoteLocation } from '../location.js';
import type { SourceContext } from '../source.js';
import { unsigned } from './identity.js';
import { ChangedError, otherCopy, type Alive, type Connect, type RemoteObject, type Take } from './object.js';
import { retrying, serverAt, type Job, type Server } from './retry.js';
import { unlessAborted } from './shared.js';

/** What a session remembers of an object, even while it is closed. */
export interface Seen extends Pick<RemoteObject, 'size' | 'version' | 'stamp' | 'target' | 'sample'> {
  changed?: ChangedError;
}

type Urgency = Pick<Job<unknown>, 'since' | 'once'>;

export class Link {
  readonly server: Server;
  #object?: RemoteObject;
  #connecting?: Promise<RemoteObject>;

  constructor(
    private readonly context: SourceContext,
    private readonly location: RemoteLocation,
    private readonly connect: Connect,
    private readonly signal: AbortSignal,
    private seen?: Seen,
  ) {
    this.server = serverAt(context, originOf(location));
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

  /** The signal has been aborted, so a connection that is still being made closes when it arrives. */
  async close(): Promise<void> {
    await this.#object?.close();
  }

  async #run<T>(
    urgency: Urgency,
    use: (object: RemoteObject, ...rest: Parameters<Job<T>['attempt']>) => Promise<T>,
  ): Promise<T> {
    try {
      return await retrying(this.context, {
        ...urgency,
        server: this.server,
        signal: this.signal,
        attempt: async (signal, alive) => {
          if (this.seen?.changed) throw this.seen.changed;
          return use(this.#object ?? (await this.#connected(signal, alive)), signal, alive);
        },
      });
    } catch (error) {
      if (error instanceof ChangedError && this.seen && !this.seen.changed) {
        this.seen.changed = error;
        const image = describe(this.location);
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
