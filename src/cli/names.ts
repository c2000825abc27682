import type { Command } from 'commander';

interface CommandModule {
  /** `wholeProgram` is for a command that describes all the others. */
  command(wholeProgram: () => Promise<Command>): Command;
  /** Takes out of the arguments what commander cannot parse, and gives it to the command. */
  prepare?(args: string[], command: Command): string[];
}

/** In the order of the help. */
export const LOADERS: Record<string, () => Promise<CommandModule>> = {
  mount: () => import('./commands/mount.js'),
  serve: () => import('./commands/serve.js'),
  unmount: () => import('./commands/unmount.js'),
  status: () => import('./commands/status.js'),
  fetch: () => import('./commands/fetch.js'),
  cache: () => import('./commands/cache.js'),
  verify: () => import('./commands/verify.js'),
  create: () => import('./commands/create.js'),
  info: () => import('./commands/info.js'),
  map: () => import('./commands/map.js'),
  measure: () => import('./commands/measure.js'),
  check: () => import('./commands/check.js'),
  compare: () => import('./commands/compare.js'),
  convert: () => import('./commands/convert.js'),
  dd: () => import('./commands/dd.js'),
  commit: () => import('./commands/commit.js'),
  rebase: () => import('./commands/rebase.js'),
  resize: () => import('./commands/resize.js'),
  amend: () => import('./commands/amend.js'),
  snapshot: () => import('./commands/snapshot.js'),
  bitmap: () => import('./commands/bitmap.js'),
  backup: () => import('./commands/backup.js'),
  publish: () => import('./commands/publish.js'),
  doctor: () => import('./commands/doctor.js'),
  system: () => import('./commands/system.js'),
};

export const COMMANDS = Object.keys(LOADERS);

/** The command that a word names, if any. `umount` is what the fingers of every admin type. */
export function commandNamed(word: string): string | undefined {
  return word === 'umount' ? 'unmount' : COMMANDS.find((name) => name === word);
}
