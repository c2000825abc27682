import type { Command } from 'commander';
import { misuse } from '../../base/error.js';
import { rebase, type RebaseOptions } from '../../commands/edit/rebase.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';

interface Flags extends ImageFlags, RebaseOptions {
  backing?: string;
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
    .option('-b, --backing <file>', "the new base, relative to the overlay; '' for none")
    .option('-F, --backing-format <format>', "the new base's format")
    .option(
      '-u, --unsafe',
      'copy nothing: record that the base has moved, or with --accept-base and no -b, that it has changed',
    )
    .argument('<overlay>')
    .action((image: string, flags: Flags) => {
      const { backing: name, backingFormat: format } = flags;
      // In qemu-img, -u alone drops the base, so it must not be taken for anything else here.
      if (name === undefined && !(flags.unsafe && (flags.acceptBase || format)))
        throw misuse("name the new base with -b, or give -b '' for none");
      const backing = name === '' ? undefined : { name, format };
      return runJob('Rebasing', flags, (options) => rebase(image, backing, options));
    });
}
