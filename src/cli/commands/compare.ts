import type { Command } from 'commander';
import { alignDown, SECTOR } from '../../base/units.js';
import { compare, type CompareOptions } from '../../commands/inspect/compare.js';
import { imageCommand, runJob, say, type ImageFlags } from '../options/image.js';

const EXIT = { differ: 1, unopened: 2, unmapped: 3, unread: 4 };

async function action(first: string, second: string, flags: ImageFlags & CompareOptions): Promise<void> {
  const { finding, otherSize } = await runJob('Comparing', flags, (options) =>
    compare(first, second, options),
  ).catch((error: unknown) => {
    process.exitCode ||= EXIT.unopened;
    throw error;
  });
  if (otherSize) say(flags, 'Warning: Image size mismatch!');
  if (!finding) return say(flags, 'Images are identical.');
  if ('error' in finding) {
    process.exitCode = EXIT[finding.kind];
    throw finding.error;
  }
  process.exitCode = EXIT.differ;
  const { kind, offset } = finding;
  // qemu-img's words, and its offset: that of the sector.
  const sector = alignDown(offset, SECTOR);
  const words = {
    size: 'Strict mode: Image size mismatch!',
    allocation: `Strict mode: Offset ${offset} block status mismatch!`,
    content: `Content mismatch at offset ${sector}!`,
  };
  say(flags, words[kind]);
  if (kind === 'content' && sector !== offset && !flags.quiet) {
    process.stderr.write(`The first byte that differs is at ${offset}.\n`);
  }
}

export function command(): Command {
  return imageCommand(
    'compare',
    'tell whether two images show the same disk',
    ['f', 'q', 'U', 'p', 'T'],
    EXIT.unopened,
  )
    .option('-F, --second-format <format>', "the second image's format")
    .option('-s, --strict', 'sizes and allocation must be the same too')
    .option('--salvage', 'compare what there is of a disk that is partial, or fails a stored checksum')
    .argument('<first>', 'an image, or the mountpoint of a running mount')
    .argument('<second>', 'likewise')
    .addHelpText(
      'after',
      '\nExit: 0 the same, 1 different, 2 not opened, 3 tables unreadable, 4 data unreadable or in doubt.',
    )
    .action(action);
}
