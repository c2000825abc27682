import { Option, type Command } from 'commander';
import { misuse } from '../../base/error.js';
import { convert, type ConvertOptions } from '../../commands/convert/index.js';
import { VIEW_OPTIONS } from '../../options/view.js';
import { flagOf } from '../options/flags.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';
import { addSourceFlags, withSalvage } from '../options/source.js';
import { parseSize } from '../options/size.js';
import {
  forceOption,
  SETTINGS_HELP,
  settingsFor,
  settingsOption,
  snapshotOption,
  type TargetFlags,
} from '../options/target.js';

export { helpOnSettings as prepare } from '../options/target.js';

interface Flags extends ImageFlags, TargetFlags, ConvertOptions {}

/** qemu-img's hints for speed, which change no result. */
const IGNORED = ['-m <count>', '-W', '-C'];

function action(names: string[], flags: Flags): Promise<void> {
  if (names.length < 2) throw misuse('name a source and a target');
  const settings = settingsFor(names.at(-1)!, { given: flags.targetFormat, flag: '-O', usual: 'raw' }, flags);
  if (settings.size !== undefined) throw misuse('the target is as large as the source; resize it afterwards');
  return runJob('Converting', withSalvage(flags), (options) =>
    convert(names.slice(0, -1), names.at(-1)!, settings, options),
  );
}

export function command(): Command {
  const existing = new Option('-n, --existing', 'write into an image or a device that exists');
  const convert = imageCommand('convert', 'copy any image into a new raw, qcow2, VDI, VMDK or VHD file', [
    'f',
    'q',
    'U',
    'p',
    't',
    'T',
  ])
    .usage('[options] SOURCE [SOURCE]... TARGET')
    .option('-O, --target-format <format>', 'raw (the default), qcow2, vdi, vmdk or vpc')
    .addOption(settingsOption())
    .addOption(flagOf('geometry', VIEW_OPTIONS.geometry))
    .option('-c, --compress', 'compress a qcow2, on all cores')
    .option(
      '-B, --backing <file>',
      'make a qcow2 on this base, relative to the target, with only the changes',
    )
    .option('-F, --backing-format <format>', "the base's format (default: detected)")
    .addOption(snapshotOption())
    .option('-S, --sparse-size <size>', 'the fewest zeros that make a hole; 0 stores them all', parseSize)
    .addOption(existing.conflicts(['o', 'compress', 'backing', 'bitmaps']))
    .option('--target-is-zero', 'with -n: the target holds only zeros, so write none')
    .addOption(forceOption())
    .option('--bitmaps', "copy a qcow2's bitmaps too")
    .option('--skip-broken-bitmaps', 'leave out the bitmaps that may have missed changes')
    .option('--new-uuid', 'do not give a copy of a backup the UUID of the disk that was backed up')
    .argument('<names...>', 'the images or mountpoints, which are joined end to end, then the target')
    .addHelpText('after', SETTINGS_HELP)
    .action(action);
  for (const flag of IGNORED) convert.addOption(new Option(flag).hideHelp());
  return addSourceFlags(convert);
}
