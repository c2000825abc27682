// What an NBD server is given to serve, and its limits.
import type { Counters } from '../../../base/report.js';
import { KiB, MiB } from '../../../base/units.js';
import type { ErrorCode } from '../../../base/error.js';
import type { Disk, WritableDisk } from '../../../disk/disk.js';

/** The most that one request may read or write. A client that has not asked may count on this much. */
export const MAX_PAYLOAD = 32 * MiB;
/** Of the ranges in one answer about one context. The client asks again for the rest. */
export const MAX_DESCRIPTORS = 8 * KiB;

/** Covers a range in order and without gaps, saying what a metadata context holds for each stretch. */
export type MetaContext = (
  offset: number,
  length: number,
) => AsyncIterable<{ length: number; state: number }>;

export interface Export {
  name: string;
  disk: Disk;
  /** The same disk, if clients may write to it. */
  writable?: WritableDisk;
  /** Whether `zero` is quicker than writing the zeros. If not, a trim does nothing. */
  zeroesQuickly?: boolean;
  /** The metadata contexts that it has now, by name. */
  contexts?(): Promise<Map<string, MetaContext>>;
}

export type Action = 'read' | 'seek' | 'write' | 'zero' | 'sync';

/** Who hears of what the requests do. */
export interface Witness {
  counters: Pick<Counters, 'bytesRead' | 'bytesWritten'>;
  /** Told of a disk's failure. Returns the code for the client. */
  failed(error: unknown, action: Action, name: string, offset?: number): ErrorCode;
}
