import type { Command } from 'commander';
import { misuse } from '../../base/error.js';
import type { SnapshotChoice } from '../../commands/input.js';
import { measure } from '../../commands/convert/measure.js';
import { imageCommand, runJob, say, sayJson, type ImageFlags } from '../options/image.js';
import { parseSize } from '../options/size.js';
import {
  roundUpOption,
  SETTINGS_HELP,
  settingsOption,
  snapshotOption,
  targetSettings,
  type TargetFlags,
} from '../options/target.js';

export { helpOnSettings as prepare } from '../options/target.js';

interface Flags extends ImageFlags, TargetFlags {
  targetFormat?: string;
  size?: number;
  load?: SnapshotChoice;
}

async function action(image: string | undefined, flags: Flags): Promise<void> {
  const settings = targetSettings(flags.targetFormat ?? 'raw', flags);
  const size = flags.size ?? settings.size;
  if ((image === undefined) === (size === undefined)) throw misuse('give either an image or --size');
  if (image === undefined && (flags.format || flags.load)) throw misuse('-f and -l need an image');
  const { required, fullyAllocated, bitmaps } = await runJob('Measuring', flags, (options) =>
    measure(image ?? size!, settings, options),
  );
  if (flags.output === 'json')
    return sayJson(flags, { bitmaps, required, 'fully-allocated': fullyAllocated });
  say(flags, `required size: ${required}\nfully allocated size: ${fullyAllocated}`);
  if (bitmaps !== undefined) say(flags, `bitmaps size: ${bitmaps}`);
}

export function command(): Command {
  return imageCommand('measure', 'tell how large a new image would be', ['f', 'U', 'output'])
    .option('-O, --target-format <format>', 'raw (the default), qcow2, vdi, vmdk, vpc or vhdx')
    .addOption(roundUpOption())
    .addOption(settingsOption())
    .option('--size <size>', 'measure an empty image of this size', parseSize)
    .addOption(snapshotOption())
    .argument('[image]', 'the image or mountpoint that would be converted')
    .addHelpText('after', SETTINGS_HELP)
    .action(action);
}
