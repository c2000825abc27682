// What the commands that follow qemu-img have in common.
import { constants } from 'node:os';
import { Command, Option } from 'commander';
import { jsonOf } from '../../base/text.js';
import { VdmountError } from '../../base/error.js';
import type { JobOptions } from '../../commands/job.js';
import { withMountAdvice } from '../../commands/mounts.js';
import { SHARING_OPTIONS, VOLUME_OPTIONS } from '../../options/image.js';
import { withProgress } from '../progress.js';
import { addFlags, flagOf } from './flags.js';
import { addImageOptsFlag } from './image-opts.js';
import { addOpenFlags, openOptions } from './open.js';
import { addOutputFlags, type OutputFlags } from './output.js';

export interface ImageFlags extends JobOptions, OutputFlags {
  quiet?: boolean;
  imageOpts?: boolean;
}

/** The flags that qemu-img's commands share. Those with no help are accepted for scripts' sake, and change nothing. */
const SHARED = {
  f: () => new Option('-f, --format <format>', "the image's format (default: detected)"),
  q: () => new Option('-q, --quiet', 'print only errors'),
  U: () => flagOf('forceShare', SHARING_OPTIONS.forceShare),
  p: () => new Option('-p').hideHelp(),
  t: () => new Option('-t <cache>').hideHelp(),
  T: () => new Option('-T <cache>').hideHelp(),
};

/** The commands that only read their first image, which may therefore be a volume. */
const READERS = ['info', 'map', 'measure', 'compare', 'convert', 'dd'];

/** `usageCode` is the exit code for a mistake on the command line, where 2 means something else. */
export function imageCommand(
  name: string,
  description: string,
  flags: (keyof typeof SHARED | 'output')[],
  usageCode?: number,
): Command {
  const command = new Command(name).description(description);
  for (const flag of flags) {
    if (flag === 'output') addOutputFlags(command);
    else command.addOption(SHARED[flag]());
  }
  // As in qemu-img, a command that may be told an image's format may be given its options instead.
  if (flags.includes('f') && name !== 'backup') addImageOptsFlag(command);
  if (READERS.includes(name)) addFlags(command, VOLUME_OPTIONS);
  const complain = command.error.bind(command);
  command.error = (message, options) => {
    process.exitCode = usageCode;
    return complain(message, options);
  };
  return addOpenFlags(command);
}

/**
 * Runs an operation with a progress bar, if it reports any. The first interrupt has it stop cleanly;
 * a second one kills it, which the images survive too.
 */
export async function runJob<F extends ImageFlags, T>(
  title: string,
  flags: F,
  work: (options: F) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const signals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
  const forget = (): void => signals.forEach((signal) => process.off(signal, interrupt));
  function interrupt(signal: NodeJS.Signals): void {
    forget();
    process.exitCode = 128 + constants.signals[signal];
    controller.abort(new VdmountError('EINTR', 'interrupted'));
  }
  for (const signal of signals) process.on(signal, interrupt);
  try {
    const options = { ...flags, ...openOptions(flags), signal: controller.signal };
    const result = await withProgress(title, (progress) => work({ ...options, progress }), flags.quiet);
    // An interrupt that came too late to stop anything is no failure.
    if (controller.signal.aborted) process.exitCode = undefined;
    return result;
  } catch (error) {
    throw await withMountAdvice(error);
  } finally {
    forget();
  }
}

/** Prints a line of the result, unless asked to be quiet. */
export function say({ quiet }: ImageFlags, text: string): void {
  if (!quiet) process.stdout.write(`${text}\n`);
}

export function sayJson(flags: ImageFlags, value: unknown): void {
  say(flags, jsonOf(value, 4));
}
