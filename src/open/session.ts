// What the layers of one open image share, and the list of what closing it must do.
import { setMaxListeners } from 'node:events';
import type { Disk } from '../disk/disk.js';
import { VdmountError } from '../base/error.js';
import { Health } from '../base/health.js';
import { Quota } from '../disk/quota.js';
import { newCounters, silentLog, withWarn, type Counters, type Log } from '../base/report.js';
import type { ImageOptions, SharingOptions } from '../options/image.js';
import type { UnpackOptions } from '../options/unpack.js';
import type { SourceContext, SourceOptions } from '../sources/source.js';

/** What holds for every image of a session. What belongs to one image goes with its `Target`. */
export interface SessionOptions extends SourceOptions, SharingOptions, UnpackOptions {
  /** Stops the work, with the signal's reason as the error. */
  signal?: AbortSignal;
  log?: Log;
  /** The most that all the overlays of the session may take together. */
  overlayLimit?: number;
}

export interface OpenOptions extends SessionOptions, ImageOptions {}

export class Session implements SourceContext {
  readonly options: Readonly<SessionOptions>;
  readonly log: Log;
  readonly counters: Counters = newCounters();
  readonly health = new Health();
  readonly quota?: Quota;
  readonly typedOrigins = new Set<string>();
  /** Everything that has been opened, by its label. */
  readonly sources = new Map<string, { size: number; path?: string }>();
  /** Why what was opened is not known to be whole: see `whole.ts`. */
  readonly incomplete = new Set<string>();
  /** How many names of parents have been followed. */
  followed = 0;
  /** What made `guard` close the session, for the clean-ups. */
  failure?: unknown;
  readonly #abort = new AbortController();
  readonly signal: AbortSignal = this.#abort.signal;
  readonly #cleanUps: (() => void | Promise<void>)[] = [];

  constructor(options: SessionOptions) {
    // Sessions with the same options share what was asked for, such as a passphrase.
    this.options = Object.isFrozen(options) ? options : Object.freeze({ ...options });
    const { log = silentLog } = options;
    this.log = withWarn(log, (fields, message) => {
      if (fields.incomplete) this.incomplete.add(message);
      log.warn(fields, message);
    });
    if (options.overlayLimit !== undefined) this.quota = new Quota(options.overlayLimit, this.health);
    setMaxListeners(0, this.signal);
    const { signal } = options;
    const stop = (): void => this.#abort.abort(signal?.reason);
    if (signal?.aborted) stop();
    signal?.addEventListener('abort', stop);
    this.defer(() => signal?.removeEventListener('abort', stop));
  }

  get hasRemoteSource(): boolean {
    return [...this.sources.values()].some(({ path }) => path === undefined);
  }

  defer(cleanUp: () => void | Promise<void>): void {
    this.#cleanUps.push(cleanUp);
  }

  /** Has `disk` closed with the session. */
  own<D extends Disk>(disk: D): D {
    this.defer(() => disk.close());
    return disk;
  }

  /** Makes whatever waits for a server fail now. */
  stopWaiting(): void {
    this.#abort.abort(new VdmountError('EIO', 'the image is being closed'));
  }

  /** Runs every clean-up, last first, and throws the first failure. */
  async close(): Promise<void> {
    this.stopWaiting();
    const failures: unknown[] = [];
    for (let cleanUp; (cleanUp = this.#cleanUps.pop());) {
      try {
        await cleanUp();
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
  }

  /** Runs `open`, and closes the session if it fails. */
  async guard<T>(open: () => Promise<T>): Promise<T> {
    try {
      return await open();
    } catch (error) {
      this.failure = error;
      await this.close().catch(() => {});
      throw error;
    }
  }
}

/** Runs `use` in a session that ends with it. */
export async function withSession<T>(
  options: SessionOptions,
  use: (session: Session) => Promise<T>,
): Promise<T> {
  const session = new Session(options);
  const result = await session.guard(() => use(session));
  await session.close();
  return result;
}
