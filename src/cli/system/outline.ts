// The commander definitions, flattened for the manual page and the completions.
import type { Command, Option } from 'commander';

export interface OutlinedCommand {
  /** The words after `vdmount`. None for vdmount itself. */
  path: string[];
  command: Command;
  options: Option[];
  children: { name: string; summary: string }[];
}

function entriesBelow(command: Command, path: string[]): OutlinedCommand[] {
  const help = command.createHelp();
  const children = help.visibleCommands(command).filter((child) => child.name() !== 'help');
  // With no command named, vdmount mounts.
  const optionsFrom = path.length > 0 ? command : children.find((child) => child.name() === 'mount')!;
  return [
    {
      path,
      command,
      options: help.visibleOptions(optionsFrom),
      children: children.map((child) => ({ name: child.name(), summary: help.subcommandDescription(child) })),
    },
    ...children.flatMap((child) => entriesBelow(child, [...path, child.name()])),
  ];
}

/** Each command comes before its own subcommands. */
export function outline(program: Command): OutlinedCommand[] {
  return entriesBelow(program, []);
}

export function flagsOf({ short, long }: Option): string[] {
  return [short, long].filter((flag) => flag !== undefined);
}
