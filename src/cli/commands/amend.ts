import type { Command } from 'commander';
import { amend } from '../../formats/qcow2/edit/changes.js';
import { editQcow2 } from '../../ops/local-qcow2.js';
import { imageCommand, runJob, type ImageFlags } from '../options/image.js';
import { choice, COMPAT, parseSettings, refuseOthers, SWITCH, type Settings } from '../options/settings.js';

function action(image: string, flags: ImageFlags & { o: Settings }): Promise<void> {
  const { o: settings } = flags;
  refuseOthers(settings, ['compat', 'lazy_refcounts', 'refcount_bits']);
  const amendment = {
    version: choice(settings, 'compat', COMPAT),
    lazyRefcounts: choice(settings, 'lazy_refcounts', SWITCH),
    refcountBits: settings.refcount_bits === undefined ? undefined : Number(settings.refcount_bits),
  };
  return runJob('Amending', flags, (options) =>
    editQcow2(image, options, (draft) => amend(draft, amendment)),
  );
}

export function command(): Command {
  return imageCommand('amend', "change a qcow2's settings", ['f', 'q', 'p', 't'])
    .requiredOption('-o <settings>', 'compat=0.10|1.1, lazy_refcounts=on|off, refcount_bits=N', parseSettings)
    .argument('<image>')
    .action(action);
}
