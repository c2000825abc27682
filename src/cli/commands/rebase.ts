import type { Command } from 'commander';
import { rebase, type RebaseOptions } from '../../ops/rebase.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';

interface Flags extends ImageFlags, RebaseOptions {
  backing: string;
  backingFormat?: string;
}

export function command(): Command {
  return imageCommand('rebase', 'give an overlay another base, keeping what the guest sees', [
    'f',
    'q',
    'U',
    'p',
    't',
    'T',
  ])
    .requiredOption('-b, --backing <file>', "the new base, relative to the overlay; '' for none")
    .option('-F, --backing-format <format>', "the new base's format")
    .option('-u, --unsafe', 'change only the name, for a base that has moved')
    .argument('<overlay>')
    .action((image: string, flags: Flags) => {
      const backing = flags.backing ? { name: flags.backing, format: flags.backingFormat } : undefined;
      return runJob('Rebasing', flags, (options) => rebase(image, backing, options));
    });
}
