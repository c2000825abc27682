// Checks the options that a program passes to the API.
import { inspect } from 'node:util';
import { explain, misuse } from '../base/error.js';
import type { Log } from '../base/report.js';
import type { OptionSpec, OptionTable, ValueType } from './declare.js';

function hook<T>(expected: string, accepts: (value: unknown) => boolean, help: string): OptionSpec<T> {
  return { type: { expected, accepts: (value): value is T => accepts(value) }, flag: false, help };
}

const isLog = (value: unknown): boolean =>
  ['debug', 'info', 'warn', 'error'].every(
    (level) => typeof Reflect.get(Object(value), level) === 'function',
  );

/** What only a program can pass. */
export const HOOKS = {
  log: hook<Log>('a logger with the methods debug, info, warn and error', isLog, 'gets what is logged'),
  askKey: hook('a function', (value) => typeof value === 'function', 'resolves to a passphrase'),
  signal: hook('an AbortSignal', (value) => value instanceof AbortSignal, 'stops the work'),
} satisfies OptionTable;

function checkValue(name: string, type: ValueType<unknown>, value: unknown): unknown {
  if (typeof value === 'string' && type.takesText) {
    try {
      return type.parse!(value);
    } catch (error) {
      throw misuse(`the option ${name} cannot be ${inspect(value)}. ${explain(error).reason}`);
    }
  }
  if (type.accepts(value)) return value;
  // The value itself is left out, since it may be a secret that was put in the wrong place.
  const found =
    typeof value === 'number' ? inspect(value) : `this ${Array.isArray(value) ? 'array' : typeof value}`;
  throw misuse(`the option ${name} must be ${type.expected}, not ${found}`);
}

/** Throws on a name that `table` lacks, and on a value of the wrong type. Null and undefined count as absent. */
export function checkApiOptions<T extends object>(caller: string, table: OptionTable, given: T): T {
  if (typeof given !== 'object' || given === null || Array.isArray(given))
    throw misuse(`the options of ${caller} must be an object`);
  const checked: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(given)) {
    if (value === undefined || value === null) continue;
    if (!Object.hasOwn(table, name)) throw misuse(`${caller} has no option ${inspect(name)}`);
    checked[name] = checkValue(name, table[name]!.type, value);
  }
  return checked as T;
}
