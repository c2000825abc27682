// How the lower layers tell of what happens, without knowing who listens.

/**
 * Fields of a log line. `event` names a line that an audit trail keeps too, and `pass` moves a progress bar.
 * Values are plain JSON, and never credentials.
 */
export type LogFields = { event?: string; pass?: PassProgress } & Record<string, unknown>;

/** The part of a pino logger that vdmount uses. */
export type Log = Record<'debug' | 'info' | 'warn' | 'error', (fields: LogFields, message: string) => void>;

export const silentLog: Log = { debug() {}, info() {}, warn() {}, error() {} };

/** `log`, with `warn` in place of its own. */
export function withWarn(log: Log, warn: Log['warn']): Log {
  return {
    debug: (fields, message) => log.debug(fields, message),
    info: (fields, message) => log.info(fields, message),
    warn,
    error: (fields, message) => log.error(fields, message),
  };
}

/** Running totals of one open image or mount. */
export interface Counters {
  bytesRead: number;
  bytesWritten: number;
  /** Image data received from servers. */
  bytesFetched: number;
  cacheHits: number;
  retries: number;
  errors: number;
}

export function newCounters(): Counters {
  return { bytesRead: 0, bytesWritten: 0, bytesFetched: 0, cacheHits: 0, retries: 0, errors: 0 };
}

/** Told how far a long job has come, in bytes. */
export type Progress = (done: number, total: number) => void;

/** How far the reading of a compressed file from first to last has come, in bytes. */
export type PassProgress = { title: string; done: number; total?: number } | 'ended';
