import type { Command } from 'commander';
import { misuse } from '../../base/error.js';
import { rebase, type RebaseOptions } from '../../commands/edit/rebase.js';
import { accept } from '../../open/overlay/accepted.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';

interface Flags extends ImageFlags, RebaseOptions {
  backing?: string;
  backingFormat?: string;
  asSeen?: string;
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
    .option('--salvage', 'copy from an old base that is partial, or fails a stored checksum')
    .option('--as-seen <finding>', 'accept the base that a refusal has found, and leave the overlay as it is')
    .argument('<overlay>')
    .action((image: string, flags: Flags) => {
      const { backing: name, backingFormat: format } = flags;
      if (flags.asSeen !== undefined) {
        if (!flags.unsafe || !flags.acceptBase || name !== undefined)
          throw misuse('--as-seen goes with -u and --accept-base, and with no -b');
        return accept(flags.asSeen, image);
      }
      // In qemu-img, -u alone drops the base, so it must not be taken for anything else here.
      if (name === undefined && !(flags.unsafe && (flags.acceptBase || format)))
        throw misuse("name the new base with -b, or give -b '' for none");
      const backing = name === '' ? undefined : { name, format };
      return runJob('Rebasing', flags, (options) => rebase(image, backing, options));
    });
}
