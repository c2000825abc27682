import type { Command } from 'commander';
import { misuse } from '../../base/error.js';
import { backup } from '../../commands/backup/index.js';
import { collect } from '../options/collect.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';

interface Flags extends ImageFlags {
  bitmap: string;
  salvage?: boolean;
  backing?: string[];
  backingFormat?: string;
}

function action(names: string[], flags: Flags): Promise<void> {
  const { backing = [], backingFormat: format } = flags;
  const count = names.length / 2;
  if (!Number.isInteger(count)) throw misuse('name a target after each image');
  if (backing.length > 0 && backing.length !== count)
    throw misuse("give -b once for each image, or not at all; -b '' copies that one whole");
  const jobs = Array.from({ length: count }, (_, index) => ({
    image: names[2 * index]!,
    target: names[2 * index + 1]!,
    previous: backing[index] ? { name: backing[index], format } : undefined,
  }));
  return runJob('Backing up', flags, (options) => backup(flags.bitmap, jobs, options));
}

export function command(): Command {
  return imageCommand('backup', 'make a full or incremental backup in a new qcow2, and clear the bitmap', [
    'f',
    'q',
    'p',
  ])
    .usage('--bitmap NAME [-b PREVIOUS]... IMAGE TARGET [IMAGE TARGET]...')
    .requiredOption('--bitmap <name>', 'the bitmap that records the changes')
    .option(
      '-b, --backing <file>',
      'the previous backup, relative to the target, once for each image; without it, all is copied',
      collect,
    )
    .option('-F, --backing-format <format>', "the previous backups' format")
    .option('--salvage', 'back up a disk whose base is not known to be whole, or fails its checksums')
    .argument('<names...>', 'each qcow2 or mountpoint, then its target')
    .action(action);
}
