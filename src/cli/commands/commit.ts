import type { Command } from 'commander';
import { commit, type CommitOptions } from '../../commands/edit/commit.js';
import { imageCommand, runJob, say, type ImageFlags } from '../options/image.js';

export function command(): Command {
  return imageCommand('commit', "write an overlay's changes into its local raw or qcow2 base", [
    'f',
    'q',
    'p',
    't',
  ])
    .option('-b, --base <file>', 'commit into this image further down the chain; implies -d')
    .option('-d, --keep', 'do not empty the overlay afterwards')
    .option('--salvage', 'with -b, copy from images that are partial, or fail a stored checksum')
    .argument('<overlay>')
    .action(async (image: string, flags: ImageFlags & CommitOptions) => {
      await runJob('Committing', flags, (options) => commit(image, options));
      say(flags, 'Image committed.');
    });
}
