// The flags of every command that opens an image.
import { Option, type Command } from 'commander';
import { createLog } from '../../mount/logging/log.js';
import type { OpenOptions } from '../../stack/session.js';
import { askKey } from '../prompt.js';
import { collect } from './collect.js';
import { remoteFlags } from './remote.js';

function imageFlags(): Option[] {
  return [
    new Option(
      '--parent <file>',
      'where a parent that has moved is now; repeat for those below it',
    ).argParser(collect),
    new Option('--accept-base', 'use a base though it is not the one that the overlay remembers'),
    new Option('--allow-ref <prefix>', 'let images name files or URLs under this prefix').argParser(collect),
    new Option('--no-refs', 'let images name no parent'),
    new Option('--disk <which>', 'which disk of an OVA: a number from 1, or its name'),
    new Option('--key-file <file>', 'read the passphrase of an encrypted image from this file'),
  ];
}

/** Each flag's camel-cased name is a field of OpenOptions. */
export function addOpenFlags(command: Command): Command {
  const groups = { 'Image options:': imageFlags(), 'Remote options:': remoteFlags() };
  for (const [heading, flags] of Object.entries(groups)) {
    for (const flag of flags) command.addOption(flag.helpGroup(heading));
  }
  return command;
}

/** The parsed flags, with warnings going to stderr and keys asked for on a terminal. */
export function openOptions(flags: OpenOptions): OpenOptions {
  return { ...flags, log: createLog(), askKey: process.stdin.isTTY ? askKey : undefined };
}
