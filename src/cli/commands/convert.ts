import { Option, type Command } from 'commander';
import { misuse } from '../../base/error.js';
import { jsonOf } from '../../base/text.js';
import { digestLabel } from '../../commands/checksums/digests.js';
import { STANDARD_OUTPUT } from '../../commands/convert/standard-output.js';
import { auditOption, digestOption, row } from '../options/report.js';
import { convert, type ConvertOptions } from '../../commands/convert/index.js';
import { VIEW_OPTIONS } from '../../options/view.js';
import { flagOf } from '../options/flags.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';
import { addSourceFlags, withSalvage } from '../options/source.js';
import { parseSize } from '../options/size.js';
import {
  forceOption,
  roundUpOption,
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

async function action(names: string[], flags: Flags): Promise<void> {
  if (names.length < 2) throw misuse('name a source and a target');
  const target = names.at(-1)!;
  const settings = settingsFor(target, { given: flags.targetFormat, flag: '-O', usual: 'raw' }, flags);
  if (settings.size !== undefined) throw misuse('the target is as large as the source; resize it afterwards');
  const isPiped = target === STANDARD_OUTPUT;
  // Here a reader that goes away is a failure, which the write reports.
  if (isPiped) process.stdout.removeAllListeners('error').on('error', () => {});
  const report = await runJob('Converting', withSalvage(flags), (options) =>
    convert(names.slice(0, -1), target, settings, options),
  );
  const lines =
    flags.output === 'json'
      ? [jsonOf(report, 2)]
      : Object.entries(flags.quiet ? {} : report.hashes).map(([name, { computed }]) =>
          row(digestLabel(name), computed),
        );
  for (const line of lines) (isPiped ? process.stderr : process.stdout).write(`${line}\n`);
}

export function command(): Command {
  const existing = new Option('-n, --existing', 'write into an image or a device that exists');
  const convert = imageCommand(
    'convert',
    'copy any image into a new raw, qcow2, VDI, VMDK, VHD, VHDX or E01 image',
    ['f', 'q', 'U', 'p', 't', 'T', 'output'],
  )
    .usage('[options] SOURCE [SOURCE]... TARGET')
    .option('-O, --target-format <format>', 'raw (the default), qcow2, vdi, vmdk, vpc, vhdx or ewf')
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
    .addOption(existing.conflicts(['o', 'compress', 'backing', 'bitmaps', 'roundUp']))
    .option('--target-is-zero', 'with -n: the target holds only zeros, so write none')
    .addOption(roundUpOption())
    .addOption(digestOption('compute these digests of the disk on the way'))
    .addOption(auditOption())
    .addOption(forceOption())
    .option('--bitmaps', "copy a qcow2's bitmaps too")
    .option('--skip-broken-bitmaps', 'leave out the bitmaps that may have missed changes')
    .option('--new-uuid', 'do not give a copy of a backup the UUID of the disk that was backed up')
    .argument(
      '<names...>',
      'the images or mountpoints, which are joined end to end, then the target, or - for standard output',
    )
    .addHelpText('after', SETTINGS_HELP)
    .action(action);
  for (const flag of IGNORED) convert.addOption(new Option(flag).hideHelp());
  return addSourceFlags(convert);
}
