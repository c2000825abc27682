import { Command, Option } from 'commander';
import { createLog } from '../../mount/log.js';
import { checkOptions, type MountOptions } from '../../mount/options.js';
import { VIEWS } from '../../views/table.js';
import { addOpenFlags, openOptions } from '../options/open.js';
import { extractInputs, toRequest, xmountFlags, type XmountFlags } from '../xmount.js';

interface Flags extends MountOptions, XmountFlags {
  foreground?: boolean;
  /** xmount's: stay in the foreground, and log everything. */
  debug?: boolean;
  o?: string[];
}

/** Commas part the options, unless a backslash comes first. */
function splitOptions(list: string, earlier: string[] = []): string[] {
  return [
    ...earlier,
    ...(list.match(/(\\.|[^,])+/gs) ?? []).map((option) => option.replace(/\\(.)/gs, '$1')),
  ];
}

async function mount(positional: string[], { foreground, debug, o, ...flags }: Flags): Promise<void> {
  const request = toRequest({ ...flags, mountOptions: o }, positional);
  checkOptions(request.options);
  const hooks = { askKey: openOptions({}).askKey, log: createLog(debug ? 'debug' : 'warn') };
  if (foreground || debug) await (await import('../../mount/serve.js')).serve(request, hooks);
  else await (await import('../../mount/background.js')).mountInBackground(request, hooks);
}

export function command(): Command {
  const mounting = new Command('mount')
    .summary('show an image as files in a folder (the default command)')
    .description('Show an image as files in a folder. It is read-only unless an option says where writes go.')
    .usage('[options] IMAGE MOUNTPOINT\n       vdmount [options] --in TYPE FILE... MOUNTPOINT')
    .argument('[names...]')
    .addOption(
      new Option('--out <view>', 'what the disk is shown as (default: raw)').choices(Object.keys(VIEWS)),
    )
    .option('--overlay <file>', 'writes go to this qcow2, which is created if absent')
    .option('--writable', 'writes go to the top image itself')
    .option('--ephemeral', 'writes go to a temporary overlay that leaves nothing behind')
    .option('--writeback', 'faster writes; a killed process may lose the last second of unsynced ones')
    .option('--name <name>', "the main file's whole name")
    .option('--uuid <uuid>', "the disk's identity, as hypervisors see it")
    .option('--snapshot <name>', 'show a qcow2 internal snapshot, read-only')
    .option('--partitions', 'add NAME.p1, NAME.p2, ... for the partitions')
    .addOption(
      new Option('--on-corrupt <action>', 'what a damaged block reads as (default: error)').choices([
        'error',
        'zero',
      ]),
    )
    .option('--audit <file>', 'append a record of the mount, as JSON lines')
    .option('-f, --foreground', 'stay in the foreground')
    .option('-o <options>', 'FUSE options, such as allow_other,uid=1000', splitOptions)
    .addOption(
      new Option('--transport <name>', 'how to talk to the kernel').choices(['native-shim', 'fuse-native']),
    );
  for (const flag of xmountFlags()) mounting.addOption(flag.helpGroup('xmount options:'));
  return addOpenFlags(mounting).action(mount);
}

export function prepare(args: string[], mounting: Command): string[] {
  const { groups, rest } = extractInputs(args);
  mounting.setOptionValue('in', groups);
  return rest;
}
