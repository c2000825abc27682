// A served disk's health as plain data.
import type { Condition, LastError, OverlayRoom } from '../../base/health.js';
import { settlesWithin } from '../../disk/io.js';
import type { Session } from '../../open/session.js';
import type { Requests, WaitingReads } from './requests.js';

/** Longer than a server is given to answer, and shorter than a client waits for us. */
const CHECK_PATIENCE_MS = 3500;
const STALLED_SECONDS = 30;

export interface HealthReport {
  /** Empty if all is well. */
  conditions: Condition[];
  lastError?: LastError;
  waitingReads: WaitingReads;
  overlays: OverlayRoom[];
  overlayLimit?: { bytes: number; used: number };
}

export class HealthReporter {
  constructor(
    private readonly session: Session,
    private readonly requests: Requests,
  ) {}

  set onChange(listener: () => void) {
    this.session.health.onChange = listener;
  }

  /** Brings the report up to date. What a slow disk or server has not told by the end shows in a later one. */
  async check(asked: boolean): Promise<void> {
    const { health, signal } = this.session;
    if (!signal.aborted) await settlesWithin(CHECK_PATIENCE_MS, health.check(asked));
  }

  report(): HealthReport {
    const { health, quota } = this.session;
    const { conditions, lastError, overlays } = health;
    const { waitingReads } = this.requests;
    const seconds = Math.floor(waitingReads.longestSeconds);
    if (seconds >= STALLED_SECONDS) {
      const since = new Date(Date.now() - 1000 * seconds).toISOString();
      conditions.push({ kind: 'reads-stalled', message: `a read has been waiting for ${seconds} s`, since });
    }
    const overlayLimit = quota && { bytes: quota.limit, used: quota.used };
    return { conditions, lastError, waitingReads, overlays, overlayLimit };
  }
}
