import type { Option } from 'commander';

/** Each flag's camel-cased name is a field of BridgeOptions. */
export function bridgeFlags(): Option[] {
  return [];
}
