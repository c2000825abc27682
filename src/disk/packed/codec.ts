// What a packed block asks of its decoder.
import { hasCode } from '../../base/error.js';
import { KiB } from '../../base/units.js';
import type { Method } from '../../native/codec.js';

export interface Codec {
  readonly name: string;
  /** Set if the bytes are stored as they are, and decoding only checks or copies them. */
  readonly verbatim?: boolean;
  /**
   * Fills `into` exactly, or throws. `stored` may go on past the end of the compressed stream.
   * What it throws counts as damage to the block, unless its code is ENOMEM or ENOTSUP.
   */
  decode(stored: Buffer, into: Buffer): void | Promise<void>;
  /** How the shim decodes it on other threads. Where that fails, `decode` has the last word. */
  readonly method?: Method;
  /** The part of `stored` that `method` decodes. Never throws: an empty answer leaves the block to `decode`. */
  streamIn?(stored: Buffer): Buffer;
}

/** Whether what a codec has thrown is the block's fault, and not a lack of memory or of a library. */
export function isDamage(error: unknown): boolean {
  return !hasCode(error, 'ENOMEM', 'ENOTSUP', 'ERR_MODULE_NOT_FOUND', 'MODULE_NOT_FOUND');
}

/** Blocks up to this size decode in less time than it takes to hand them to another thread and back. */
export const MOST_INLINE = 128 * KiB;
