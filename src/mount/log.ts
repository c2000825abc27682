import { createRequire } from 'node:module';
import type { Logger } from 'pino';
import type { Log, LogFields } from '../disk/report.js';

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;

/** Logs to stderr. pino loads with the first line, since most mounts never log one. */
export function createLog(least: keyof Log = 'warn'): Log {
  let logger: Logger | undefined;
  function write(line: string): void {
    const { level, msg } = JSON.parse(line) as { level: number; msg: string };
    process.stderr.write(`vdmount: ${logger!.levels.labels[level] === 'warn' ? 'warning: ' : ''}${msg}\n`);
  }
  const at = (level: keyof Log) => (fields: LogFields, message: string) => {
    if (LEVELS.indexOf(level) < LEVELS.indexOf(least)) return;
    logger ??= (createRequire(import.meta.url)('pino') as typeof import('pino'))({ level: least }, { write });
    logger[level](fields, message);
  };
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
