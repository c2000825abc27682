// Starts a mount's process as early as possible, and then runs the command line.
import { launchEarly } from '../daemon/process/launch.js';
import { findLauncher } from '../daemon/process/launcher.js';
import { commandNamed } from './names.js';

/** The launcher is compiled with this too, so it keeps to what POSIX's regular expressions have. */
export const NOT_IN_BACKGROUND = /^(-[a-z]*[fdhV][a-z]*|--(foreground|debug|help|version|info)|help)$/;

/** Every user can read a command line, for as long as the command runs. */
async function hideSecretsFromPs(args: string[]): Promise<void> {
  if (!args.some((arg) => arg.includes(':'))) return;
  const shown = args.map((await import('../sources/location.js')).redactArgument);
  if (shown.some((arg, index) => arg !== args[index])) process.title = ['vdmount', ...shown].join(' ');
}

export async function start(args: string[]): Promise<void> {
  const launcher = findLauncher();
  const isMount = args.length > 1 && ['mount', 'serve'].includes(commandNamed(args[0]!) ?? 'mount');
  // A guess, which costs little if it is wrong.
  if (!launcher && isMount && !args.some((arg) => NOT_IN_BACKGROUND.test(arg))) launchEarly();

  await hideSecretsFromPs(args);

  // A reader that has seen enough, such as head, is no failure.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

  await (await import('./program.js')).main(args);
  await launcher?.release?.();
}
