// Where a mount's log goes, if not to stderr.
import { appendFileSync, existsSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { printable } from '../../base/text.js';
import { MiB } from '../../base/units.js';
import { nativeNotify } from '../../native/notify.js';
import { ownFolder } from '../control/socket.js';
import { PRIORITIES, type Line, type Sink } from './log.js';
import { RecordFile } from './record-file.js';
import type { ServeRequest } from '../request/options.js';

interface LogPlace {
  /** What `status` calls it. */
  name: string;
  sink: Sink;
  /** Set for a file that the user named. */
  file?: RecordFile;
}

/** journald listens here too. */
const SYSLOG = '/dev/log';
const FACILITY_DAEMON = 3 << 3;
const SYSLOG_WAIT_MS = 200;
/** The per-user log is renamed when it reaches this size, and one old file is kept. */
const USER_LOG_BYTES = MiB;

function withTimestamp({ level, text, json }: Line, mountpoint: string): string {
  return json ? text : `${new Date().toISOString()} ${level} ${printable(mountpoint)}: ${text}`;
}

function toSyslog({ level, text, json }: Line, mountpoint: string): boolean {
  const priority = `<${FACILITY_DAEMON + PRIORITIES[level]}>`;
  const message = json ? text : `${printable(mountpoint)}: ${text}`;
  const datagram = Buffer.from(`${priority}vdmount[${process.pid}]: ${message}`);
  return nativeNotify.sendDatagram(Buffer.from(SYSLOG), datagram, SYSLOG_WAIT_MS) === 0;
}

/** For a mount with no stderr: the journal or syslog if one listens, else a file for all of a user's mounts. */
export function systemLog(mountpoint: string): LogPlace {
  const path = join(ownFolder(), 'log');
  let usesFile = !existsSync(SYSLOG);
  return {
    get name() {
      return usesFile ? path : 'the system log';
    },
    sink(line) {
      if (existsSync(SYSLOG) && toSyslog(line, mountpoint)) return;
      usesFile = true;
      const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
      if (size >= USER_LOG_BYTES) renameSync(path, `${path}.old`);
      appendFileSync(path, `${withTimestamp(line, mountpoint)}\n`, { mode: 0o600 });
    },
  };
}

/** Lines that the file does not take, as on a full disk, go to `fallback`. */
export function logFile(path: string, request: ServeRequest, place: string, fallback: Sink): LogPlace {
  const file = new RecordFile(path, 'the log', request);
  if (file.isFamiliar) file.open();
  return {
    name: path,
    file,
    sink(line) {
      try {
        // Nobody would read a file that has been deleted.
        if (!file.isDeleted) return file.append(withTimestamp(line, place));
      } catch {
        // The line goes elsewhere.
      }
      fallback(line);
    },
  };
}
