import { join } from 'node:path';
import { Command } from 'commander';
import { explain, isMisuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import type { ServedFacts } from '../../daemon/served-disk.js';
import { dismissEarly } from '../../daemon/process/launch.js';
import { createLog } from '../../daemon/logging/log.js';
import type { LogOptions } from '../../options/mount.js';
import { MOUNT_OPTIONS, MOUNT_SECTIONS } from '../../options/table.js';
import type { InputGroup } from '../../open/xmount.js';
import { checkImageComesFirst } from '../hints.js';
import { requestOf, withConfig, type MountFlags } from '../mount-request.js';
import { addSections } from '../options/flags.js';
import { openOptions } from '../options/open.js';
import { extractInputs, xmountFlags } from '../xmount.js';

interface Flags extends MountFlags {
  foreground?: boolean;
  /** xmount's: stay in the foreground, and log everything. */
  debug?: boolean;
  /** Each `--in TYPE FILE...`. */
  groups?: InputGroup[];
}

function typedOptions(mounting: Command): MountFlags {
  const typed = Object.keys(MOUNT_OPTIONS).filter((key) => mounting.getOptionValueSource(key) === 'cli');
  return Object.fromEntries(typed.map((key) => [key, mounting.getOptionValue(key)]));
}

/** Scripts get nothing, as from mount(8). */
function showMainFile({ mountpoint, files }: ServedFacts): void {
  if (process.stdout.isTTY) process.stdout.write(`${printable(join(mountpoint, files[0]!))}\n`);
}

async function mount(typedNames: string[], flags: Flags, mounting: Command): Promise<void> {
  const { askKey } = openOptions({});
  let logOptions: LogOptions = flags;
  try {
    const { names, options } = await withConfig(typedNames, typedOptions(mounting));
    logOptions = options;
    const request = requestOf(names, { ...(flags.debug && { logLevel: 'debug' }), ...options }, flags.groups);
    const { image, mountpoint } = request;
    checkImageComesFirst(typeof image === 'string' ? image : image.inputs[0]!.files[0]!, mountpoint);
    if (flags.foreground || flags.debug) {
      dismissEarly();
      await (
        await import('../../daemon/process/foreground.js')
      ).mountInForeground(request, { askKey, ready: showMainFile });
    } else {
      const log = createLog(request.options.logFile === undefined ? request.options : {});
      const { mountInBackground } = await import('../../daemon/process/background.js');
      showMainFile(await mountInBackground(request, { askKey, log }));
    }
  } catch (error) {
    const { logFormat, logFile } = logOptions;
    if (logFormat !== 'json' || logFile !== undefined) throw error;
    createLog({ logFormat }).error({}, explain(error).message);
    process.exitCode = isMisuse(error) ? 2 : 1;
  }
}

export function command(): Command {
  const mounting = new Command('mount')
    .summary('show an image as files in a folder (the default command)')
    .description('Show an image as files in a folder. It is read-only unless an option says where writes go.')
    .usage('[options] IMAGE MOUNTPOINT\n       vdmount [options] --in TYPE FILE... MOUNTPOINT')
    .argument('[names...]');
  addSections(mounting, MOUNT_SECTIONS).option('-f, --foreground', 'stay in the foreground');
  for (const flag of xmountFlags()) mounting.addOption(flag.helpGroup('xmount options:'));
  return mounting.action(mount);
}

export function prepare(args: string[], mounting: Command): string[] {
  const { groups, rest } = extractInputs(args);
  mounting.setOptionValue('groups', groups);
  return rest;
}
