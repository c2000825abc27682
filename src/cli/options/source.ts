// The flags by which `convert` and `dd` copy what they would otherwise refuse.
import { Option, type Command } from 'commander';
import type { LeniencyOptions } from '../../commands/convert/source.js';

export function addSourceFlags(command: Command): Command {
  return (
    command
      .option('--salvage', 'copy what there is of a cut or damaged disk, with zeros for what cannot be read')
      // A format's own advice names the mount's flag.
      .addOption(new Option('--on-corrupt <action>').choices(['zero']).implies({ salvage: true }).hideHelp())
      .option('--any-sector-size', 'put a disk with sectors of 4 KiB into a format that states 512 bytes')
  );
}

export function withSalvage<F extends LeniencyOptions>(flags: F): F {
  return flags.salvage ? { ...flags, onCorrupt: 'zero' } : flags;
}
