import { join } from 'node:path';
import { Command } from 'commander';
import { printable } from '../../base/text.js';
import type { ServedFacts } from '../../daemon/served-disk.js';
import { MOUNT_OPTIONS, MOUNT_SECTIONS } from '../../options/table.js';
import { checkImageComesFirst } from '../hints.js';
import { requestOf } from '../mount-request.js';
import { addSections } from '../options/flags.js';
import { runServing, type Serving } from '../serving.js';
import { xmountFlags } from '../xmount.js';

export { prepare } from '../serving.js';

const MOUNTING: Serving = {
  table: MOUNT_OPTIONS,
  requestOf(names, options, groups) {
    const request = requestOf(names, options, groups);
    const { image, mountpoint } = request;
    checkImageComesFirst(typeof image === 'string' ? image : image.inputs[0]!.files[0]!, mountpoint);
    return request;
  },
  /** Scripts get nothing, as from mount(8). */
  ready({ mountpoint, files }: ServedFacts) {
    if (process.stdout.isTTY) process.stdout.write(`${printable(join(mountpoint, files[0]!))}\n`);
  },
};

export function command(): Command {
  const mounting = new Command('mount')
    .summary('show an image as files in a folder (the default command)')
    .description('Show an image as files in a folder. It is read-only unless an option says where writes go.')
    .usage('[options] IMAGE MOUNTPOINT\n       vdmount [options] --in TYPE FILE... MOUNTPOINT')
    .argument('[names...]');
  addSections(mounting, MOUNT_SECTIONS).option('-f, --foreground', 'stay in the foreground');
  for (const flag of xmountFlags()) mounting.addOption(flag.helpGroup('xmount options:'));
  return mounting.action(() => runServing(mounting, MOUNTING));
}
