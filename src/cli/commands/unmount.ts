import { Command } from 'commander';
import { createLog } from '../../daemon/logging/log.js';
import { unmount } from '../../daemon/control/unmount.js';
import { UNMOUNT_OPTIONS } from '../../options/mount.js';
import { addFlags } from '../options/flags.js';

export function command(): Command {
  return addFlags(new Command('unmount'), UNMOUNT_OPTIONS)
    .description('unmount, and wait until everything is flushed and closed')
    .argument('<mountpoint>')
    .action((mountpoint: string, { lazy }: { lazy?: boolean }) =>
      unmount(mountpoint, { lazy, log: createLog() }),
    );
}
