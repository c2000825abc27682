import { Command } from 'commander';
import { explain, isMisuse } from '../../disk/error.js';
import type { DaemonRequest } from '../../mount/process/background.js';
import { dismissEarly } from '../../mount/process/launch.js';
import { createLog } from '../../mount/logging/log.js';
import { checkOptions, type MountOptions } from '../../mount/request/options.js';
import { IMAGE_OPTIONS } from '../../options/image.js';
import {
  AUDIT_OPTIONS,
  FUSE_OPTIONS,
  LOG_OPTIONS,
  WRITE_OPTIONS,
  type LogOptions,
} from '../../options/mount.js';
import { VIEW_OPTIONS } from '../../options/view.js';
import { addFlags } from '../options/flags.js';
import { addOpenFlags, openOptions } from '../options/open.js';
import { extractInputs, toRequest, xmountFlags, type XmountFlags } from '../xmount.js';

interface Flags extends MountOptions, LogOptions, XmountFlags {
  config?: string;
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

/** What the command's parsed options and these arguments ask for, with those of a `--config` file. */
export async function requestOf(names: string[], mounting: Command): Promise<DaemonRequest> {
  const { config } = mounting.opts<Flags>();
  if (config !== undefined)
    names = await (await import('../system/config.js')).applyConfig(config, mounting, names);
  const { debug, o, ...flags } = mounting.opts<Flags>();
  delete flags.foreground;
  delete flags.config;
  const request = toRequest({ ...(debug && { logLevel: 'debug' }), ...flags, mountOptions: o }, names);
  checkOptions(request.options);
  return request;
}

async function mount(names: string[], flags: Flags, mounting: Command): Promise<void> {
  const { askKey } = openOptions({});
  try {
    const request = await requestOf(names, mounting);
    if (flags.foreground || flags.debug) {
      dismissEarly();
      await (await import('../../mount/process/foreground.js')).mountInForeground(request, askKey);
    } else {
      const log = createLog(request.options.logFile === undefined ? request.options : {});
      await (await import('../../mount/process/background.js')).mountInBackground(request, { askKey, log });
    }
  } catch (error) {
    const { logFormat, logFile } = mounting.opts<Flags>();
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
  const { snapshot, onCorrupt } = IMAGE_OPTIONS;
  addFlags(mounting, { ...VIEW_OPTIONS, ...WRITE_OPTIONS, snapshot, onCorrupt, ...AUDIT_OPTIONS })
    .option('--config <file>', 'take the image, the mountpoint and options from this file')
    .option('-f, --foreground', 'stay in the foreground')
    .option('-o <options>', FUSE_OPTIONS.mountOptions.help, splitOptions);
  addFlags(mounting, FUSE_OPTIONS);
  addFlags(mounting, LOG_OPTIONS, 'Log options:');
  for (const flag of xmountFlags()) mounting.addOption(flag.helpGroup('xmount options:'));
  return addOpenFlags(mounting).action(mount);
}

export function prepare(args: string[], mounting: Command): string[] {
  const { groups, rest } = extractInputs(args);
  mounting.setOptionValue('in', groups);
  return rest;
}
