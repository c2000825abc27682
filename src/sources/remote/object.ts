// What HTTP, S3 and NBD each provide. Retries, read-ahead and caching are one layer above them all.
import type { Extent } from '../../disk/disk.js';
import { VdmountError, type ErrorCode, type ErrorPlace } from '../../base/error.js';

/** A failure that may pass, such as a reset, a stall or a 503. Any other error is final. */
export class TransientError extends VdmountError {
  constructor(
    code: ErrorCode,
    reason: string,
    place?: ErrorPlace,
    /** How long the server asked us to wait. */
    readonly retryAfterMs?: number,
  ) {
    super(code, reason, place);
  }
}

/** Final, unless other requests were in flight: some servers say 403 for "too many at once". */
export class ForbiddenError extends VdmountError {
  constructor(reason: string) {
    super('EACCES', reason);
  }
}

/** The object is no longer the one that was opened. Every later read of it fails too. */
export class ChangedError extends VdmountError {
  constructor(how: string) {
    super('EIO', `it changed on the server while it was in use (${how})`);
  }
}

/** Each mirror has validators of its own, so a mismatch on another shows no change. */
export function otherCopy(): TransientError {
  const advice = 'if its mirrors differ only in ETag or date, pass --assume-unchanged';
  return new TransientError('EIO', `the server now leads to another copy or version of the file (${advice})`);
}

/**
 * Tells that bytes have `arrived`, so that a slow transfer is not taken for a stall. Those of a stream that requests
 * share are divided among them. The first `filled` bytes of the buffer are final, and a retry starts after them.
 */
export type Heartbeat = (filled: number, arrived: number) => void;

/** In bytes per millisecond, for all the requests to a server together. Any real link is faster. */
export const LEAST_RATE = 0.25;

/** Takes the next bytes of a download, which are valid only during the call. A promise holds back the rest. */
export type Take = (bytes: Buffer, offset: number) => void | Promise<void>;

/**
 * Each call is one attempt. It connects again if it has to, and fails for good if the object is no
 * longer the one that was opened. An aborted call rejects promptly, and then leaves `into` alone.
 */
export interface RemoteObject {
  readonly size: number;
  /** The server's validator for this content, if it has one. NBD has none. */
  readonly version?: string;
  /** Its validators, even those too weak to be a version: if they differ, so may the content. */
  readonly stamp?: string;
  /** Where a redirect led. A validator means something only beside it. */
  readonly target?: string;
  /** A digest of a few parts of the content, taken where validators alone cannot tell one copy from another. */
  readonly sample?: string;
  /** Present if the server can only send the whole object. Then `fetch` always fails. */
  download?(take: Take, signal: AbortSignal): Promise<void>;
  fetch(into: Buffer, offset: number, signal: AbortSignal, heartbeat?: Heartbeat): Promise<void>;
  /** At least one extent, in order from `offset`, not past `length`. Absent if the server cannot tell. */
  status?(offset: number, length: number, signal: AbortSignal, heartbeat?: Heartbeat): Promise<Extent[]>;
  close(): Promise<void>;
}

/** Opens an object. If that takes several requests, `alive` tells of their bytes, so that it is not taken for a stall. */
export type Connect = (alive: Alive) => Promise<RemoteObject>;

export type Alive = (arrived: number) => void;
