import { Command } from 'commander';
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { serverRequest } from '../../daemon/request/server.js';
import { NOT_OVER_NBD } from '../../options/server.js';
import { SERVE_OPTIONS, SERVE_SECTIONS } from '../../options/table.js';
import { handedDescriptors } from '../../serve/nbd/activation.js';
import { addSections } from '../options/flags.js';
import { runServing } from '../serving.js';
import { inputsOf } from '../xmount.js';

export { prepare } from '../serving.js';

function serve(serving: Command): Promise<void> {
  const isHanded = handedDescriptors().length > 0;
  return runServing(serving, {
    table: SERVE_OPTIONS,
    foreground: isHanded,
    requestOf(names, options, groups = []) {
      const inputs = inputsOf(groups, names, options.in);
      if (!inputs) throw misuse('name an image; see vdmount serve --help');
      return serverRequest(inputs, options, isHanded);
    },
    ready: ({ uri }) => process.stdout.write(`${printable(uri!)}\n`),
  });
}

export function command(): Command {
  const serving = new Command('serve')
    .summary('serve an image over NBD, with no FUSE')
    .description(
      'Serve an image over NBD, and print its URI. It is read-only unless an option says where writes go. ' +
        'Other commands, such as unmount and status, name it by its socket or its HOST:PORT.',
    )
    .usage('[options] --socket PATH IMAGE\n       vdmount serve [options] --listen HOST:PORT IMAGE')
    .argument('[image...]');
  addSections(serving, SERVE_SECTIONS).option('-f, --foreground', 'stay in the foreground');
  // They are parsed, so that the refusal can give its reason.
  for (const option of serving.options) if (option.attributeName() in NOT_OVER_NBD) option.hideHelp();
  return serving.action(() => serve(serving));
}
