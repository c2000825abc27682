// Logs. pino loads with the first line, since most mounts never log one. Logging never throws.
import { fstatSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Logger } from 'pino';
import { jsonOf } from '../../base/text.js';
import type { Log, LogFields } from '../../base/report.js';
import type { LogOptions } from '../../options/mount.js';
import { redactArgument } from '../../sources/location.js';
import { drawBar, wipeBar } from './progress-bar.js';

type Level = keyof Log;
const LEVELS: readonly Level[] = ['debug', 'info', 'warn', 'error'];
/** As syslog and the journal count them. */
export const PRIORITIES: Record<Level, number> = { debug: 7, info: 6, warn: 4, error: 3 };

export interface Line {
  level: Level;
  /** The message for people, or the whole record as JSON. */
  text: string;
  json: boolean;
}

export type Sink = (line: Line) => void;

/** Children inherit the variable, so it counts only if it names our own stderr. */
export function stderrIsJournal(): boolean {
  if (!process.env.JOURNAL_STREAM) return false;
  const { dev, ino } = fstatSync(process.stderr.fd, { bigint: true });
  return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
}

/** A message may repeat an argument that was not understood. */
function withoutTypedSecrets(text: string): string {
  return process.argv.slice(2).reduce((shown, arg) => shown.replaceAll(arg, () => redactArgument(arg)), text);
}

export const toStderr: Sink = ({ level, text: whole, json }) => {
  const text = withoutTypedSecrets(whole);
  const label = json ? '' : `vdmount: ${level === 'warn' ? 'warning: ' : ''}`;
  if (process.stderr.listenerCount('error') === 0) process.stderr.on('error', () => {});
  process.stderr.write(
    `${stderrIsJournal() ? text.replace(/^/gm, `<${PRIORITIES[level]}>`) : label + text}\n`,
  );
};

/** Makes a log out of one function. */
export function logOf(write: (level: Level, fields: LogFields, message: string) => void): Log {
  return Object.fromEntries(LEVELS.map((level) => [level, write.bind(undefined, level)])) as Log;
}

function isLogged(level: Level, { logLevel = 'warn' }: LogOptions): boolean {
  return LEVELS.indexOf(level) >= LEVELS.indexOf(logLevel);
}

/** `bindings` go into every JSON record. */
export function createLog(options: LogOptions = {}, sink = toStderr, bindings: LogFields = {}): Log {
  const json = options.logFormat === 'json';
  let logger: Logger | undefined;
  function write(record: string): void {
    const fields = JSON.parse(record) as { level: Level; msg: string };
    sink({ level: fields.level, text: json ? jsonOf(fields) : fields.msg, json });
  }
  function load(): Logger {
    const pino = createRequire(import.meta.url)('pino') as typeof import('pino');
    const formatters = { level: (level: string) => ({ level }) };
    const timestamp = pino.stdTimeFunctions.isoTime;
    return pino({ level: 'debug', formatters, timestamp }, { write }).child(bindings);
  }
  return logOf((level, fields, message) => {
    if (fields.pass && !json && sink === toStderr && process.stderr.isTTY && isLogged('warn', options))
      return drawBar(fields.pass);
    if (!isLogged(level, options)) return;
    wipeBar();
    try {
      (logger ??= load())[level](fields, message);
    } catch {
      try {
        // Out of descriptors, say, pino cannot be loaded.
        sink({ level, text: json ? jsonOf({ level, ...bindings, msg: message }) : message, json });
      } catch {
        // There is nowhere left to say so.
      }
    }
  });
}
