// Commander's flags, made from the table of options.
import { InvalidArgumentError, Option, type Command } from 'commander';
import { explain } from '../../base/error.js';
import { longNameOf, type OptionSpec, type OptionTable } from '../../options/declare.js';
import type { Sections } from '../../options/table.js';
import { FORMAT } from '../../options/values.js';

/** Makes commander name the flag in the error of a value. */
export function flagParser<T>(parse: (text: string, earlier?: T) => T): (text: string, earlier?: T) => T {
  return (text, earlier) => {
    try {
      return parse(text, earlier);
    } catch (error) {
      throw new InvalidArgumentError(explain(error).reason);
    }
  };
}

export function flagOf(key: string, { type, help, value, flag, conflicts }: OptionSpec): Option {
  const name = flag || `--${longNameOf(key)}`;
  const option = new Option(value ? `${name} <${value}>` : name, help);
  // Commander would name the value after the flag, which for `-o` says nothing.
  option.attributeName = () => key;
  // To us --no-refs turns `noRefs` on. It does not turn something else off.
  option.negate = false;
  if (type.choices) option.choices(type.choices);
  if (type.parse) option.argParser(flagParser(type.parse));
  return conflicts ? option.conflicts(conflicts) : option;
}

/** `heading` is their part of the help. */
export function addFlags(command: Command, table: OptionTable, heading?: string): Command {
  for (const [key, spec] of Object.entries(table)) {
    if (spec.flag === false) continue;
    const option = flagOf(key, spec);
    command.addOption(heading ? option.helpGroup(heading) : option);
  }
  return command;
}

export function addSections(command: Command, sections: Sections): Command {
  for (const [heading, table] of Object.entries(sections)) addFlags(command, table, heading);
  return command;
}

/** Lets each flag that takes a `<format>`, or one of a few words, take it in any letter case. */
export function ignoreCaseOfNames(command: Command): void {
  for (const option of command.options) {
    if (!option.argChoices && !option.flags.endsWith('<format>')) continue;
    const parse = option.parseArg?.bind(option) ?? ((text: string) => text);
    option.argParser((text, earlier) => parse(FORMAT.parse!(text), earlier));
  }
}
