// What is wrong with a served disk just now. Whoever sees trouble notes it here, and clears it when it has ended.
import { explain, type ErrorCode } from './error.js';

/** What each condition means, in words that give away no name. */
export const CONDITIONS = {
  'base-changed': 'the base has been replaced or changed',
  'server-down': 'a server does not answer',
  'server-refusing': 'a server refuses a file',
  'overlay-full': "the overlay's disk is full",
  'overlay-read-only': "the overlay's disk is read-only",
  'overlay-failing': 'the overlay cannot be written',
  'limit-reached': 'the overlay has reached its limit',
  'reads-failing': 'reads fail',
  'reads-stalled': 'a read has been waiting for long',
  'writes-failing': 'writes fail',
  'process-dead': 'its process has died',
  'process-silent': 'its process does not answer',
} as const;

export type ConditionKind = keyof typeof CONDITIONS;

export interface Condition {
  kind: ConditionKind;
  /** As shown to people: never with credentials. */
  message: string;
  since?: string;
}

export interface LastError {
  time: string;
  code: ErrorCode;
  message?: string;
}

/** A file that takes writes, as of the last check. */
export interface OverlayRoom {
  location?: string;
  /** The room that it takes, without its holes. */
  size: number;
  /** In its file system, if that tells. */
  free?: number;
}

/** Looks for trouble that no request has met, and for its end. Only if somebody `asked` may it bother a sound server. */
export type Check = (asked: boolean) => Promise<void>;

export class Health {
  lastError?: LastError;
  onChange?: () => void;
  readonly overlays: OverlayRoom[] = [];
  /** One condition at most for each subject. */
  readonly #standing = new Map<string, Condition>();
  /** Each with its present run, so that one which hangs is not started again. */
  readonly #checks = new Map<Check, Promise<void> | undefined>();

  get conditions(): Condition[] {
    return [...this.#standing.values()];
  }

  has(subject: string): boolean {
    return this.#standing.has(subject);
  }

  /** `subject` names a file or a server for people. */
  note(subject: string, kind: ConditionKind, reason: string): void {
    const old = this.#standing.get(subject);
    const since = old?.kind === kind ? old.since : new Date().toISOString();
    this.#standing.set(subject, { kind, message: `${subject}: ${reason}`, since });
    if (old?.kind !== kind) this.onChange?.();
  }

  clear(subject: string): void {
    if (this.#standing.delete(subject)) this.onChange?.();
  }

  failed(error: unknown): void {
    const { code, message } = explain(error);
    this.lastError = { time: new Date().toISOString(), code, message };
  }

  watch(check: Check): void {
    this.#checks.set(check, undefined);
  }

  /** Never rejects, but takes as long as the slowest disk or server. */
  async check(asked: boolean): Promise<void> {
    for (const [check, running] of this.#checks) {
      if (running) continue;
      const ended = (): void => void this.#checks.set(check, undefined);
      this.#checks.set(check, check(asked).then(ended, ended));
    }
    for (const running of [...this.#checks.values()]) await running;
  }
}
