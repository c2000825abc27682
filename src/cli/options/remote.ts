import type { Option } from 'commander';

/** Each flag's camel-cased name is a field of RemoteOptions. */
export function remoteFlags(): Option[] {
  return [];
}
