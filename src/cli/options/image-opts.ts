// qemu-img's `--image-opts`, with which an image is named by QEMU's options. They say what a `json:` name says.
import { Option, type Command } from 'commander';
import { misuse } from '../../base/error.js';
import { parseSettings } from './settings.js';

const PROTOCOLS = /^(file|host_device|https?|nbd)$/;
/** The arguments that name images to open. The last of `names` is a target, and stays a path. */
const IMAGE_ARGUMENTS = ['image', 'overlay', 'first', 'second', 'names'];

export function nameFromImageOpts(text: string): string {
  if (!text.includes('=')) throw misuse('--image-opts takes names such as driver=qcow2,file.filename=PATH');
  const { file, ...keys } = parseSettings(text);
  if (file !== undefined) keys['file.filename'] = file;
  // With no format on top, QEMU shows the bytes as they are.
  const node = PROTOCOLS.test(keys.driver ?? '') ? { driver: 'raw', file: keys } : keys;
  return `json:${JSON.stringify(node)}`;
}

function translate(value: string | string[] | undefined): string | string[] | undefined {
  if (!Array.isArray(value)) return value && nameFromImageOpts(value);
  return [...value.slice(0, -1).map(nameFromImageOpts), ...value.slice(-1)];
}

export function addImageOptsFlag(command: Command): void {
  const help = 'name images by options, as in driver=qcow2,file.filename=PATH';
  command.addOption(new Option('--image-opts', help).conflicts('format')).hook('preAction', () => {
    if (!command.getOptionValue('imageOpts')) return;
    for (const [index, argument] of command.registeredArguments.entries()) {
      if (IMAGE_ARGUMENTS.includes(argument.name()))
        command.processedArgs[index] = translate(command.processedArgs[index]);
    }
  });
}
