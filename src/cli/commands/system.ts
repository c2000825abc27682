import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { Command } from 'commander';
import { printable } from '../../base/text.js';
import { storeLoggedWrites } from '../../commands/edit/logged-writes.js';
import { createLog } from '../../daemon/logging/log.js';
import { clearStale } from '../../daemon/control/unmount.js';
import { configuredMountpoint, configuredOverlay } from '../system/config.js';
import { helperCommands } from '../system/helper.js';
import { install, uninstall, type Destination } from '../system/install.js';

const SYSTEMD_RUNS = '/run/systemd/system';

function reloadSystemd({ user, prefix, root }: Destination): void {
  if (prefix !== undefined || root !== undefined || !existsSync(SYSTEMD_RUNS)) return;
  const args = [...(user ? ['--user'] : []), 'daemon-reload'];
  if (spawnSync('systemctl', args).status !== 0)
    createLog().warn({}, `now run "systemctl ${args.join(' ')}"`);
}

function changing(
  name: string,
  done: string,
  change: (destination: Destination) => Promise<string[]>,
): Command {
  return new Command(name)
    .option('--user', 'for this user alone, under ~/.local/share, with no mount helper')
    .option('--prefix <dir>', 'in place of /usr/local or ~/.local; the helpers stay in /sbin')
    .option('--root <dir>', 'put this before every path, to stage a package')
    .action(async (destination: Destination) => {
      const paths = await change(destination);
      process.stdout.write(
        paths.map((path) => `${done} ${printable(path)}\n`).join('') || 'Nothing was installed there.\n',
      );
      reloadSystemd(destination);
    });
}

/** What a unit runs after its process has ended, however that was. systemd kills the keeper along with the process. */
function clearStaleCommand(): Command {
  return new Command('clear-stale')
    .requiredOption('--config <file>')
    .action(async ({ config }: { config: string }) => {
      // The process itself has said what is wrong with the file.
      const mountpoint = await configuredMountpoint(config).catch(() => undefined);
      if (mountpoint) await clearStale(mountpoint, createLog());
      const overlay = await configuredOverlay(config).catch(() => undefined);
      if (overlay) await storeLoggedWrites(overlay);
    });
}

export function command(wholeProgram: () => Promise<Command>): Command {
  const installing = changing('install', 'wrote', async (to) => install(to, await wholeProgram()));
  const uninstalling = changing('uninstall', 'removed', async (from) => uninstall(from));
  const system = new Command('system')
    .description('install or remove the systemd units, mount helper, manual page and completions')
    .addCommand(installing.description('install them, for this copy of vdmount and Node.js'))
    .addCommand(uninstalling.description('remove them; configuration files stay'));
  for (const hidden of [...helperCommands(), clearStaleCommand()])
    system.addCommand(hidden, { hidden: true });
  return system;
}
