import type { Command } from 'commander';
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { SECTOR } from '../../base/units.js';
import { dd } from '../../commands/convert/dd.js';
import type { LeniencyOptions } from '../../commands/convert/source.js';
import { sizeFrom } from '../../options/values.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';
import { nameFromImageOpts } from '../options/image-opts.js';
import { addSourceFlags, withSalvage } from '../options/source.js';
import { forceOption, settingsFor, type TargetFlags } from '../options/target.js';

const OPERANDS = ['if', 'of', 'bs', 'count', 'skip'];

function parseOperand(text: string): [string, string] {
  const [, key = '', value = ''] = /^(\w+)=(.+)$/s.exec(text) ?? [];
  if (OPERANDS.includes(key)) return [key, value];
  throw misuse(`${printable(text)} is no operand; give ${OPERANDS.map((name) => `${name}=`).join(', ')}`);
}

function action(
  operands: string[],
  flags: ImageFlags & LeniencyOptions & TargetFlags & { targetFormat?: string },
): Promise<void> {
  const { if: input, of: output, bs, count, skip = '0' } = Object.fromEntries(operands.map(parseOperand));
  if (!input || !output) throw misuse('name the source with if=, and the target with of=');
  const blockSize = bs ? sizeFrom(bs) : SECTOR;
  if (blockSize === 0) throw misuse('bs must be above zero');
  // Unlike in dd(1), the blocks that are skipped count too.
  const range = { start: sizeFrom(skip) * blockSize, end: count ? sizeFrom(count) * blockSize : Infinity };
  const source = flags.imageOpts ? nameFromImageOpts(input) : input;
  const settings = settingsFor(output, { given: flags.targetFormat, flag: '-O', usual: 'raw' }, flags);
  return runJob('Copying', withSalvage(flags), (options) => dd(source, output, range, settings, options));
}

export function command(): Command {
  const copying = imageCommand('dd', 'copy a range of a disk into a new image', ['f', 'q', 'U'])
    .usage('[options] [bs=SIZE] [count=N] [skip=N] if=SOURCE of=TARGET')
    .option('-O, --target-format <format>', 'raw (the default), qcow2, vdi, vmdk or vpc')
    .addOption(forceOption())
    .argument(
      '<operands...>',
      'blocks have bs bytes (default: 512); as in qemu-img, count includes the skipped blocks',
    )
    .action(action);
  return addSourceFlags(copying);
}
