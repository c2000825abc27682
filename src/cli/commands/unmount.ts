import { Command } from 'commander';
import { createLog } from '../../mount/logging/log.js';
import { unmount } from '../../mount/control/unmount.js';

export function command(): Command {
  return new Command('unmount')
    .description('unmount, and wait until everything is flushed and closed')
    .argument('<mountpoint>')
    .option('-l, --lazy', 'unmount even if files are open; they are served until they are closed')
    .action((mountpoint: string, { lazy }: { lazy?: boolean }) =>
      unmount(mountpoint, { lazy, log: createLog() }),
    );
}
