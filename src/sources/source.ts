// What a source is given.
import type { Health } from '../base/health.js';
import type { Counters, Log } from '../base/report.js';
import type { CacheOptions } from '../options/cache.js';
import type { AccessOptions } from '../options/image.js';
import type { RemoteOptions } from '../options/remote.js';

export interface SourceOptions extends RemoteOptions, CacheOptions, AccessOptions {
  /** Asks for the passphrase of the image named, if there is no `keyFile`. */
  askKey?: (image: string) => Promise<string>;
  /** Contact no server that only a local image names. */
  typedServersOnly?: boolean;
  /** Mounts of one image start alike, so the cache keeps the order of their reads. Their files' health is watched. */
  isMount?: boolean;
}

/** Shared by all the sources of one open image, so it can key what they have in common. */
export interface SourceContext {
  readonly options: Readonly<SourceOptions>;
  readonly log: Log;
  readonly counters: Counters;
  readonly health: Health;
  /** Aborted when the image is about to close: whatever waits for a server must then fail at once. */
  readonly signal: AbortSignal;
  /** The origins (see `originOf`) that the user typed, allowed or made an overlay on, as opposed to those that images name. */
  readonly typedOrigins: ReadonlySet<string>;
  /** Registers clean-up. When the image closes, these run last first. */
  defer(cleanUp: () => void | Promise<void>): void;
}
