// A mount's options when they come as KEY=VALUE: from a configuration file or from mount(8).
import { explain, misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { longNameOf } from '../../options/declare.js';
import { MOUNT_OPTIONS, SERVE_OPTIONS } from '../../options/table.js';

const YES = /^(yes|true|on|1)$/i;
const NO = /^(no|false|off|0)$/i;

/** Values by the keys of the table of options. */
export type Values = Record<string, unknown>;

/** `RETRY_FOR` and `--retry-for` are `retry-for`. */
export function normalName(name: string): string {
  return name
    .toLowerCase()
    .replace(/^--/, '')
    .replace(/[_\s]+/g, '-');
}

const nameOf = (key: string): string | undefined => longNameOf(key, SERVE_OPTIONS[key]);

/** The key in the table of options that a setting's name stands for. */
export function keyNamed(name: string, table = MOUNT_OPTIONS): string | undefined {
  return Object.keys(table).find((key) => nameOf(key) === normalName(name));
}

function parseValue(key: string, text: string | undefined, earlier: unknown): unknown {
  const spec = SERVE_OPTIONS[key]!;
  if (!spec.type.parse) {
    if (text === undefined || YES.test(text)) return true;
    if (NO.test(text)) return earlier;
    throw misuse(`${nameOf(key)} takes yes or no, not "${printable(text)}"`);
  }
  if (!text) throw misuse(`${nameOf(key)} needs a value`);
  try {
    return spec.type.parse(text, earlier);
  } catch (error) {
    const reason = printable(explain(error).reason).replace(/^[A-Z]/, (first) => first.toLowerCase());
    throw misuse(`${nameOf(key)} cannot be "${printable(text)}": ${reason}`);
  }
}

/** Acts as if the option had been typed. Throws a usage error that does not say where it came from. */
export function applySetting(
  values: Values,
  key: string,
  text: string | undefined,
  table = MOUNT_OPTIONS,
): void {
  const value = parseValue(key, text, values[key]);
  if (value === undefined) return;
  const rival = Object.keys(values).find(
    (other) => table[key]!.conflicts === other || table[other]?.conflicts === key,
  );
  if (rival) throw misuse(`choose one of ${nameOf(rival)} and ${nameOf(key)}`);
  values[key] = value;
}
