import { Command } from 'commander';
import { formatSize } from '../../base/units.js';
import { fetchImage } from '../../commands/fetch.js';
import { formatOfType } from '../../open/xmount.js';
import type { OpenOptions } from '../../open/session.js';
import { addOpenFlags, openOptions } from '../options/open.js';
import { withProgress } from '../progress.js';

interface Flags extends OpenOptions {
  in?: string;
  pin?: boolean;
  quiet?: boolean;
}

export function command(): Command {
  const fetching = new Command('fetch')
    .summary('copy a remote image and its parents into the cache')
    .description(
      'Copy a remote image and its parents into the folder of --remote-cache, so that --offline can mount it. ' +
        'What is there already is not fetched again.',
    )
    .argument('<image>')
    .option('--in <format>', "the image's format (default: detected)")
    .option('--pin', 'keep it from being evicted, until "vdmount cache unpin"')
    .option('-q, --quiet', 'print nothing');
  return addOpenFlags(fetching).action(async (image: string, flags: Flags) => {
    const options = { ...openOptions(flags), format: formatOfType(flags.in) };
    const { size, fetched } = await withProgress(
      'Fetching',
      (progress) => fetchImage(image, { ...options, pin: flags.pin, progress }),
      flags.quiet,
    );
    if (!flags.quiet)
      process.stdout.write(
        `All ${formatSize(size)} are in the cache; ${formatSize(fetched)} were fetched.\n`,
      );
  });
}
