import { Option } from 'commander';

/** Each flag's camel-cased name is a field of BridgeOptions. */
export function bridgeFlags(): Option[] {
  return [new Option('--key-file <file>', 'read the passphrase of an encrypted image from this file')];
}
