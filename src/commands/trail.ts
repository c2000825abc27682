// The lines that `verify` and `convert` add to an audit trail.
import type { Log } from '../base/report.js';
import type { OpenOptions, Session } from '../open/session.js';
import type { AuditOptions } from '../options/mount.js';

/** A command's side of an audit trail. */
export interface Trail {
  /** `log`, with every line that names an event recorded too. */
  tap(log: Log): Log;
  /** Call it before a session opens anything. */
  watch(session: Session): void;
  /** Call it once that session has opened all that it will read, none of which can then be the trail. */
  begin(): void;
}

const NO_TRAIL: Trail = { tap: (log) => log, watch() {}, begin() {} };

/**
 * Runs `work`. With --audit, it records that the command began, each warning about the image, and the report or
 * the failure. `options` are recorded as they are, without their secrets.
 */
export async function audited<Report extends object>(
  { command, image, target }: { command: 'verify' | 'convert'; image: string; target?: string },
  options: OpenOptions & AuditOptions,
  work: (trail: Trail) => Promise<Report>,
): Promise<Report> {
  if (options.audit === undefined) return work(NO_TRAIL);
  const { Audit } = await import('../daemon/logging/audit.js');
  const plain = { ...options, log: undefined, signal: undefined };
  const audit = new Audit(options.audit, { image, options: plain });
  let watched: Session | undefined;
  let hasBegun = false;
  try {
    const report = await work({
      tap: (log) => audit.tap(log),
      watch: (session) => void (watched = session),
      begin() {
        audit.open(watched!);
        if (!hasBegun) audit.record({ event: 'begin', command, ...audit.attempt(), target });
        hasBegun = true;
      },
    });
    if (!hasBegun) audit.open(watched!);
    audit.record({ event: command, report });
    return report;
  } catch (error) {
    if (watched) audit.refused(watched, error, { event: hasBegun ? 'failed' : 'refused', command });
    throw error;
  } finally {
    audit.close();
  }
}
