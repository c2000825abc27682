import type { Command } from 'commander';
import { printable } from '../../base/text.js';
import { formatSize } from '../../base/units.js';
import { publish, type PublishOptions } from '../../commands/publish/index.js';
import { imageCommand, runJob, say, sayJson, type ImageFlags } from '../options/image.js';
import { withSalvage } from '../options/source.js';
import { withProgress } from '../progress.js';

interface Flags extends ImageFlags, Omit<PublishOptions, 'stage'> {}

async function action(name: string, target: string, flags: Flags): Promise<void> {
  const result = await runJob('Publishing', withSalvage(flags), (options) =>
    publish(name, target, { ...options, stage: (title, work) => withProgress(title, work, flags.quiet) }),
  );
  if (flags.output === 'json') return sayJson(flags, result);
  const { image, size, base, profile } = result;
  say(flags, `Published ${image} (${formatSize(size)}) on the base ${printable(base)}, and read it back.`);
  if (profile) say(flags, `Its profile is ${profile}.`);
}

export function command(): Command {
  return imageCommand(
    'publish',
    "store an overlay's changes, compressed, in a folder, on a web server or in S3",
    ['f', 'q', 'U', 'output'],
  )
    .option(
      '-B, --base <file|url>',
      "the archive's copy of the base, relative to the target (default: found)",
    )
    .option('-F, --base-format <format>', 'the format of --base (default: detected)')
    .option(
      '--profile <file|url>',
      'a recorded boot, to go beside the image (default: the one recorded with the overlay)',
    )
    .option('--force', 'replace a target that exists')
    .option('--salvage', 'publish a disk that is damaged or partial')
    .argument('<overlay>', 'an overlay or a mountpoint')
    .argument('<target>', 'a path, or an http, https or s3 URL')
    .action(action);
}
