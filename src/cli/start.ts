// Starts a mount's process as early as possible, and then runs the command line.
import { launchEarly } from '../mount/process/launch.js';
import { commandNamed } from './names.js';

const NOT_IN_BACKGROUND = /^(-[a-z]*[fdhV][a-z]*|--(foreground|debug|help|version|info)|help)$/;

export async function start(args: string[]): Promise<void> {
  const isMount = args.length > 1 && (commandNamed(args[0]!) ?? 'mount') === 'mount';
  // A guess, which costs little if it is wrong.
  if (isMount && !args.some((arg) => NOT_IN_BACKGROUND.test(arg))) launchEarly();

  // A reader that has seen enough, such as head, is no failure.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

  await (await import('./program.js')).main(args);
}
