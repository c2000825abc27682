// qemu-img says `--output=json`, and other tools say `--json`. Every command that prints JSON takes both.
import { Option, type Command } from 'commander';

export interface OutputFlags {
  output?: 'human' | 'json';
}

export function addOutputFlags(command: Command, jsonHelp = 'print the result as JSON'): Command {
  return command
    .addOption(new Option('--json', jsonHelp).implies({ output: 'json' }))
    .addOption(new Option('--output <style>', 'how to print the result').choices(['human', 'json']));
}
