// What a source is given.
import type { Counters, Log } from '../disk/report.js';
import type { BridgeOptions } from './bridge/options.js';
import type { RemoteOptions } from './remote/options.js';

export type SourceOptions = RemoteOptions & BridgeOptions;

/** Shared by all the sources of one open image, so it can key what they have in common. */
export interface SourceContext {
  readonly options: SourceOptions;
  readonly log: Log;
  readonly counters: Counters;
  /** Aborted when the image is about to close: whatever waits for a server must then fail at once. */
  readonly signal: AbortSignal;
  /** The origins (see `originOf`) that the user typed, as opposed to those that images name. */
  readonly typedOrigins: ReadonlySet<string>;
  /** Registers clean-up. When the image closes, these run last first. */
  defer(cleanUp: () => void | Promise<void>): void;
}
