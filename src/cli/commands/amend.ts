import type { Command } from 'commander';
import { amend } from '../../formats/qcow2/edit/changes.js';
import { amendDataFile } from '../../formats/qcow2/edit/data-file.js';
import { editQcow2 } from '../../commands/edit/local-qcow2.js';
import { refuseOtherBase } from '../../commands/edit/untouched-disk.js';
import { resize, type ResizeOptions } from '../../commands/edit/resize.js';
import { sizeFrom } from '../../options/values.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';
import { choice, COMPAT, parseSettings, refuseOthers, SWITCH, type Settings } from '../options/settings.js';
import { helpOnSettings } from '../options/target.js';

function action(image: string, flags: ImageFlags & ResizeOptions & { o: Settings }): Promise<void> {
  const { size, ...settings } = flags.o;
  const bytes = size === undefined ? undefined : sizeFrom(size);
  refuseOthers(settings, ['compat', 'lazy_refcounts', 'refcount_bits', 'size', 'data_file', 'data_file_raw']);
  const amendment = {
    version: choice(settings, 'compat', COMPAT),
    lazyRefcounts: choice(settings, 'lazy_refcounts', SWITCH),
    refcountBits: settings.refcount_bits === undefined ? undefined : Number(settings.refcount_bits),
  };
  const dataFile = { name: settings.data_file, raw: choice(settings, 'data_file_raw', SWITCH) };
  return runJob('Amending', flags, async (options) => {
    // This also refuses any image but a qcow2, before its size changes.
    await editQcow2(image, options, async (draft, session) => {
      await refuseOtherBase(session, image, options);
      amendDataFile(draft, dataFile);
      return amend(draft, amendment);
    });
    if (bytes !== undefined) await resize(image, () => bytes, options);
  });
}

export const prepare = helpOnSettings;

export function command(): Command {
  return imageCommand('amend', "change a qcow2's settings", ['f', 'q', 'p', 't'])
    .requiredOption(
      '-o <settings>',
      'compat=0.10|1.1, lazy_refcounts=on|off, refcount_bits=N, size=SIZE, data_file=FILE, data_file_raw=off',
      parseSettings,
    )
    .option('--shrink', 'allow a smaller size, which loses the data past the new end')
    .argument('<image>')
    .action(action);
}
