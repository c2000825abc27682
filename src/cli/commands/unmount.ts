import { Command } from 'commander';
import { unmount } from '../../mount/unmount.js';

export function command(): Command {
  return new Command('unmount')
    .description('unmount, and wait until everything is flushed and closed')
    .argument('<mountpoint>')
    .action((mountpoint: string) => unmount(mountpoint));
}
