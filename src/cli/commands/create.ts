import type { Command } from 'commander';
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { create, type CreateOptions } from '../../commands/convert/create.js';
import { withoutSecrets } from '../../commands/inspect/info/names.js';
import { checkSizeComesLast } from '../hints.js';
import { imageCommand, runJob, say, type ImageFlags } from '../options/image.js';
import { parseSize } from '../options/size.js';
import {
  forceOption,
  helpOnSettings,
  SETTINGS_HELP,
  settingsFor,
  settingsOption,
  type TargetFlags,
} from '../options/target.js';

export function prepare(args: string[]): string[] {
  checkSizeComesLast(args);
  return helpOnSettings(args);
}

async function action(
  image: string,
  given: number | undefined,
  flags: ImageFlags & TargetFlags & CreateOptions,
): Promise<void> {
  const { format = 'qcow2' } = flags;
  const settings = settingsFor(image, { given: flags.format, flag: '-f', usual: format }, flags);
  if (given !== undefined && settings.size !== undefined) throw misuse('the size is given twice');
  const size = await runJob(
    'Creating',
    { ...flags, format: undefined, size: given ?? settings.size },
    (options) => create(image, settings, options),
  );
  const { backing, preallocation, qcow2 } = settings;
  // Scripts read these as qemu-img prints them.
  const fields = Object.entries({
    fmt: format,
    size,
    backing_file: backing && withoutSecrets(backing.name),
    backing_fmt: backing?.format,
    data_file: qcow2?.dataFile?.name,
    data_file_raw: flags.o?.data_file_raw,
    preallocation,
  }).flatMap(([key, value]) => (value === undefined ? [] : `${key}=${value}`));
  say(flags, printable(`Formatting '${image}', ${fields.join(' ')}`));
}

export function command(): Command {
  return imageCommand('create', 'make an empty image, or an overlay on any image', ['q', 'U'])
    .option('-f, --format <format>', 'qcow2 (the default), raw, vdi, vmdk, vpc or vhdx')
    .option('-b, --backing <file>', 'the base, relative to the new image')
    .option('-F, --backing-format <format>', "the base's format (default: detected)")
    .option('-u, --unsafe', 'record the base without opening it')
    .addOption(settingsOption())
    .addOption(forceOption())
    .argument('<image>')
    .argument('[size]', "bytes, or a number with k, M, G, T or P (default: the base's)", parseSize)
    .addHelpText('after', SETTINGS_HELP)
    .action(action);
}
