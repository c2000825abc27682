// What `mount` and `serve` share: from the typed flags and a configuration file to a process that serves.
import type { Command } from 'commander';
import { explain, isMisuse } from '../base/error.js';
import { createLog } from '../daemon/logging/log.js';
import type { DaemonRequest } from '../daemon/process/background.js';
import { dismissEarly } from '../daemon/process/launch.js';
import type { ServedFacts } from '../daemon/served-disk.js';
import type { InputGroup } from '../open/xmount.js';
import type { OptionTable } from '../options/declare.js';
import type { LogOptions } from '../options/mount.js';
import { withConfig, type MountFlags } from './mount-request.js';
import { openOptions } from './options/open.js';
import { extractInputs } from './xmount.js';

interface Flags extends MountFlags {
  foreground?: boolean;
  /** xmount's: stay in the foreground, and log everything. */
  debug?: boolean;
  /** Each `--in TYPE FILE...`. */
  groups?: InputGroup[];
}

export interface Serving {
  table: OptionTable;
  requestOf(names: string[], options: MountFlags, groups?: InputGroup[]): DaemonRequest;
  ready(facts: ServedFacts): void;
  /** Set if it must stay in the foreground, whatever the flags say. */
  foreground?: boolean;
}

function typedOptions(command: Command, table: OptionTable): MountFlags {
  const typed = Object.keys(table).filter((key) => command.getOptionValueSource(key) === 'cli');
  return Object.fromEntries(typed.map((key) => [key, command.getOptionValue(key)]));
}

/** The action of a `command` whose flags have been parsed. */
export async function runServing(
  command: Command,
  { table, requestOf, ready, foreground }: Serving,
): Promise<void> {
  const flags = command.opts<Flags>();
  const { askKey } = openOptions({});
  let logOptions: LogOptions = flags;
  try {
    const { names, options } = await withConfig(command.args, typedOptions(command, table), table);
    logOptions = options;
    const request = requestOf(names, { ...(flags.debug && { logLevel: 'debug' }), ...options }, flags.groups);
    if (foreground || flags.foreground || flags.debug) {
      dismissEarly();
      await (await import('../daemon/process/foreground.js')).mountInForeground(request, { askKey, ready });
    } else {
      const log = createLog(request.options.logFile === undefined ? request.options : {});
      const { mountInBackground } = await import('../daemon/process/background.js');
      ready(await mountInBackground(request, { askKey, log }));
    }
  } catch (error) {
    const { logFormat, logFile } = logOptions;
    if (logFormat !== 'json' || logFile !== undefined) throw error;
    createLog({ logFormat }).error({}, explain(error).message);
    process.exitCode = isMisuse(error) ? 2 : 1;
  }
}

export function prepare(args: string[], command: Command): string[] {
  const { groups, rest } = extractInputs(args);
  command.setOptionValue('groups', groups);
  return rest;
}
