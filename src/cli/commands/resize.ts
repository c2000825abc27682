import { Option, type Command } from 'commander';
import { PREALLOCATIONS } from '../../formats/preallocate.js';
import { resize, type ResizeOptions } from '../../commands/edit/resize.js';
import { checkSizeComesLast } from '../hints.js';
import { imageCommand, runJob, say, type ImageFlags } from '../options/image.js';
import { sizeFrom } from '../../options/values.js';

/** VirtualBox tries to grow a disk that it remembers as smaller than its snapshot, and does not survive the refusal. */
const VIRTUALBOX_ADVICE =
  'If VirtualBox uses this disk, make it read the new size, or deleting a snapshot will crash it:\n' +
  '  VBoxManage list hdds';

async function action(image: string, text: string, flags: ImageFlags & ResizeOptions): Promise<void> {
  const sign = { '+': 1, '-': -1 }[text.charAt(0)];
  const amount = sizeFrom(sign ? text.slice(1) : text);
  const { outgrewMount } = await runJob('Resizing', flags, (options) =>
    resize(image, (size) => (sign ? size + sign * amount : amount), options),
  );
  say(flags, 'Image resized.');
  if (outgrewMount) say(flags, VIRTUALBOX_ADVICE);
}

export function command(): Command {
  return imageCommand('resize', 'change the size of the disk in a raw or qcow2 image', ['f', 'q'])
    .option('--shrink', 'allow a smaller size, which loses the data past the new end')
    .addOption(
      new Option('--preallocation <mode>', 'how to reserve the new space').choices(
        Object.keys(PREALLOCATIONS),
      ),
    )
    .argument('<image>')
    .argument('<size>', 'the new size, or +SIZE or -SIZE')
    .action(action);
}

/** A last argument such as -1G is the size, not an option. */
export function prepare(args: string[]): string[] {
  checkSizeComesLast(args);
  return /^-\d/.test(args.at(-1) ?? '') && !args.includes('--') ? args.toSpliced(-1, 0, '--') : args;
}
