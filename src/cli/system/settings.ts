// The mount command's options when they come as KEY=VALUE: from a configuration file or from mount(8).
import { CommanderError, type Command, type Option } from 'commander';
import { explain, misuse } from '../../disk/error.js';
import { printable } from '../../disk/text.js';

const YES = /^(yes|true|on|1)$/i;
const NO = /^(no|false|off|0)$/i;
/** These are about the process or the command line, not about the mount. */
const COMMAND_LINE_ONLY = ['--foreground', '--debug', '--version', '--info'];

export function normalKey(key: string): string {
  return key
    .toLowerCase()
    .replace(/^--/, '')
    .replace(/[_\s]+/g, '-');
}

export function optionFor(mounting: Command, key: string): Option | undefined {
  const flag = `--${normalKey(key)}`;
  return COMMAND_LINE_ONLY.includes(flag) ? undefined : mounting.options.find(({ long }) => long === flag);
}

/** Acts as if the option had been typed. Throws a usage error that does not say where it came from. */
export function applySetting(mounting: Command, option: Option, value: string | undefined): void {
  const name = option.name();
  if (option.required && !value) throw misuse(`${name} needs a value`);
  if (name === 'in') return void mounting.setOptionValue('in', [{ type: value, files: [] }]);
  if (!option.required && value !== undefined && !YES.test(value)) {
    if (NO.test(value)) return;
    throw misuse(`${name} takes yes or no, not "${printable(value)}"`);
  }
  value = option.argChoices?.find((choice) => choice === value?.toLowerCase()) ?? value;
  try {
    mounting.parseOptions([option.long ?? option.short!, ...(option.required ? [value!] : [])]);
  } catch (error) {
    const reason =
      error instanceof CommanderError
        ? error.message.replace(/^.* is invalid\. /s, '')
        : explain(error).reason;
    throw misuse(
      `${name} cannot be "${printable(value ?? '')}": ${printable(reason).replace(/^[A-Z]/, (first) => first.toLowerCase())}`,
    );
  }
  // Commander checks these only for what is typed.
  const conflicts = (each: Option): string[] => (each as Option & { conflictsWith: string[] }).conflictsWith;
  const rival = mounting.options.find(
    (other) =>
      mounting.getOptionValueSource(other.attributeName()) === 'cli' &&
      (conflicts(option).includes(other.attributeName()) ||
        conflicts(other).includes(option.attributeName())),
  );
  if (rival) throw misuse(`choose one of ${rival.name()} and ${name}`);
}
