// The flags of every command that opens an image.
import type { Command } from 'commander';
import { createLog } from '../../mount/logging/log.js';
import { CACHE_OPTIONS } from '../../options/cache.js';
import { ACCESS_OPTIONS, IMAGE_OPTIONS } from '../../options/image.js';
import { REMOTE_OPTIONS } from '../../options/remote.js';
import type { OpenOptions } from '../../stack/session.js';
import { askKey } from '../prompt.js';
import { addFlags } from './flags.js';

export function addOpenFlags(command: Command): Command {
  const { parent, disk } = IMAGE_OPTIONS;
  addFlags(command, { parent, disk, ...ACCESS_OPTIONS }, 'Image options:');
  return addFlags(command, { ...REMOTE_OPTIONS, ...CACHE_OPTIONS }, 'Remote options:');
}

/** The parsed flags, with warnings going to stderr and keys asked for on a terminal. */
export function openOptions(flags: OpenOptions): OpenOptions {
  return { ...flags, log: createLog(), askKey: process.stdin.isTTY ? askKey : undefined };
}
