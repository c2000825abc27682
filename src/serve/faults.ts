// What a failure becomes: a line in the log, a count, and an errno that the caller can act on.
import { constants } from 'node:os';
import { explain, type ErrorCode } from '../base/error.js';
import type { Counters, Log } from '../base/report.js';
import { printable } from '../base/text.js';

/** An ordinary "no" to a caller, such as ENOENT. It is not logged. */
export class Refusal extends Error {
  constructor(readonly code: ErrorCode) {
    super(code);
  }
}

export type Action = 'read' | 'seek' | 'write' | 'zero' | 'sync' | 'resize';

/** Other codes would mislead: ENOSYS, for one, makes the kernel skip every later fsync. */
const CHANGE_CODES: ErrorCode[] = ['ENOSPC', 'EDQUOT', 'EFBIG', 'EPERM', 'EACCES', 'EROFS'];
const LINES_PER_PERIOD = 20;
const PERIOD_MS = 10_000;

/** The negative errno that a transport answers with. */
export function errnoOf(error: unknown): number {
  return -constants.errno[error instanceof Refusal ? error.code : 'EIO'];
}

export class Faults {
  #inPeriod = 0;
  #timer?: NodeJS.Timeout;

  constructor(
    private readonly log: Log,
    private readonly counters: Counters,
  ) {}

  /** Records a disk's failure, and returns what to tell the caller. */
  report(error: unknown, action: Action, file: string, offset?: number): Refusal {
    if (error instanceof Refusal) return error;
    const { code, message } = explain(error);
    this.counters.errors++;
    this.#timer ??= setTimeout(() => this.endPeriod(), PERIOD_MS).unref();
    if (++this.#inPeriod <= LINES_PER_PERIOD) {
      this.log.error(
        { event: 'error', action, file, offset, code },
        `cannot ${action} ${printable(file)}: ${message}`,
      );
    }
    return new Refusal(action !== 'read' && action !== 'seek' && CHANGE_CODES.includes(code) ? code : 'EIO');
  }

  /** For what has not failed, but may not be what its user meant. */
  remark(file: string, remark: string): void {
    this.log.warn({ event: 'truncated', file }, `${printable(file)} ${remark}`);
  }

  endPeriod(): void {
    const unlogged = this.#inPeriod - LINES_PER_PERIOD;
    if (unlogged > 0) this.log.error({ event: 'error', unlogged }, `${unlogged} more requests failed`);
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#inPeriod = 0;
  }
}
