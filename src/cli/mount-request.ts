// From the words of a mount, typed or in fstab, to the request for its process.
import { createLog } from '../daemon/logging/log.js';
import type { DaemonRequest } from '../daemon/process/background.js';
import { mountRequest, type GivenMountOptions, type MountRequest } from '../daemon/request/options.js';
import type { InputGroup } from '../open/xmount.js';
import type { OptionTable } from '../options/declare.js';
import type { ConfigOptions, LogOptions } from '../options/mount.js';
import { inputsAndMountpoint } from './xmount.js';

export type MountFlags = GivenMountOptions & LogOptions & ConfigOptions;

/** Adds what a `--config` file says to the arguments and options that were typed. */
export async function withConfig(
  names: string[],
  { config, ...options }: MountFlags,
  table?: OptionTable,
): Promise<{ names: string[]; options: MountFlags }> {
  if (config === undefined) return { names, options };
  return (await import('./system/config.js')).applyConfig(config, names, options, createLog(options), table);
}

/** `groups` are the inputs that `--in` names on the command line. */
export function requestOf(
  names: string[],
  options: MountFlags,
  groups: InputGroup[] = [],
): DaemonRequest & MountRequest {
  const { groups: inputs, mountpoint } = inputsAndMountpoint(groups, names, options.in);
  return mountRequest(inputs, mountpoint, options);
}
