// The flags of every command that opens an image.
import type { Command } from 'commander';
import { createLog } from '../../daemon/logging/log.js';
import { OPEN_SECTIONS } from '../../options/table.js';
import type { OpenOptions } from '../../open/session.js';
import { askKey } from '../prompt.js';
import { addSections } from './flags.js';

export function addOpenFlags(command: Command): Command {
  return addSections(command, OPEN_SECTIONS);
}

/** The parsed flags, with warnings going to stderr and keys asked for on a terminal. */
export function openOptions(flags: OpenOptions): OpenOptions {
  return { ...flags, log: createLog(), askKey: process.stdin.isTTY ? askKey : undefined };
}
