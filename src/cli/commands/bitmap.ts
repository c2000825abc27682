import { Option, type Command } from 'commander';
import { misuse } from '../../base/error.js';
import type { BitmapAction } from '../../formats/qcow2/edit/bitmap-actions.js';
import { changeBitmap, type BitmapOptions } from '../../commands/edit/bitmap.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';
import { parseSize } from '../options/size.js';

const ACTIONS = {
  add: 'make the bitmap, enabled',
  remove: 'delete the bitmap',
  clear: 'forget the changes that it has recorded',
  enable: 'start recording changes',
  disable: 'stop recording changes',
} as const;

export function command(): Command {
  const bitmap = imageCommand('bitmap', "change a qcow2's record of which blocks were written", ['f']);
  // The actions are done in the order given, which commander's values do not keep.
  const actions: BitmapAction[] = [];
  for (const kind of Object.keys(ACTIONS) as (keyof typeof ACTIONS)[]) {
    bitmap.option(`--${kind}`, ACTIONS[kind]).on(`option:${kind}`, () => actions.push({ kind }));
  }
  return bitmap
    .option('--merge <source>', "add another bitmap's changes to it")
    .on('option:merge', (source: string) => actions.push({ kind: 'merge', source }))
    .option('-g, --granularity <size>', 'bytes of the disk to a bit, for --add', parseSize)
    .option('-b, --source-file <file>', 'the qcow2 that holds the source of --merge')
    .addOption(new Option('-F, --source-format <format>').choices(['qcow2']).hideHelp())
    .argument('<image>', 'a qcow2, or the mountpoint of a running mount')
    .argument('<bitmap>')
    .action((image: string, name: string, flags: ImageFlags & BitmapOptions) => {
      const has = (kind: string): boolean => actions.some((action) => action.kind === kind);
      if (actions.length === 0)
        throw misuse('give at least one of --add, --remove, --clear, --enable, --disable and --merge');
      if (flags.granularity !== undefined && !has('add')) throw misuse('-g needs --add');
      if (flags.sourceFile !== undefined && !has('merge')) throw misuse('-b needs --merge');
      return runJob('Bitmap', flags, (options) => changeBitmap(image, name, actions, options));
    });
}
