import { Command } from 'commander';
import { misuse } from '../../base/error.js';
import { createLog } from '../../daemon/logging/log.js';
import { unmount } from '../../daemon/control/unmount.js';
import { UNMOUNT_OPTIONS } from '../../options/mount.js';
import { addFlags } from '../options/flags.js';

export function command(): Command {
  return addFlags(new Command('unmount'), UNMOUNT_OPTIONS)
    .description('unmount, and wait until everything is flushed and closed')
    .option('-a, --all', 'end all your mounts and NBD servers; go on past a busy one, and then fail')
    .argument('[mountpoint]')
    .action(async (mountpoint: string | undefined, { lazy, all }: { lazy?: boolean; all?: boolean }) => {
      if ((mountpoint === undefined) === !all) throw misuse('name either a mountpoint or --all');
      const options = { lazy, log: createLog() };
      if (mountpoint !== undefined) return unmount(mountpoint, options);
      return (await import('../../daemon/control/unmount-all.js')).unmountAll(options);
    });
}
