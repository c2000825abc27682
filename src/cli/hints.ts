// Says what was probably meant, where a command line cannot be meant as it stands.
import { statSync, type Stats } from 'node:fs';
import { Command } from 'commander';
import { explain, misuse } from '../base/error.js';
import { orElse } from '../base/or-else.js';
import { mountAt } from '../base/proc.js';
import { printable } from '../base/text.js';
import { canonicalMountpoint } from '../daemon/request/mountpoint.js';

const statOf = (path: string): Stats | undefined => orElse(() => statSync(path));

/** What other tools call our commands. */
const SYNONYMS = new Map([
  ['ls', 'status'],
  ['list', 'status'],
  ['eject', 'unmount'],
  ['detach', 'unmount'],
  ['attach', 'mount'],
]);

/** Commander offers its suggestions only within an error. */
function nearestCommand(word: string, commands: string[]): string | undefined {
  if (SYNONYMS.has(word)) return SYNONYMS.get(word);
  const program = new Command().exitOverride().configureOutput({ outputError() {} });
  for (const name of commands) program.command(name);
  try {
    program.parse([word.toLowerCase()], { from: 'user' });
    return word.toLowerCase();
  } catch (error) {
    return /\(Did you mean (.*)\?\)/.exec(explain(error).reason)?.[1];
  }
}

/** For a line that starts with no command, and so is a mount. Throws if another command was meant. */
export function checkNoCommandMeant([first = '', second = '']: string[], commands: string[]): void {
  if (first === 'version' && !statOf(first)) throw misuse('for the version, run vdmount --version');
  const nearest = /^[a-z]+$/i.test(first) && !statOf(first) && nearestCommand(first, commands);
  if (nearest) throw misuse(`${first}: no such file or command; did you mean ${nearest}?`);
  // After most flags the word is a value, as in `--name backup`.
  const takesNoValue = !first.startsWith('-') || /^(--json|--[\w-]+=.*|-[qU])$/.test(first);
  if (takesNoValue && commands.includes(second) && !statOf(second))
    throw misuse(`the command comes first: vdmount ${second} ${printable(first)}`);
}

/** For `vdmount help WORD`. Throws if the word is a command that was mistyped. */
export function checkNoTopicMeant(word: string, commands: string[]): void {
  const nearest = !commands.includes(word) && /^[a-z]+$/i.test(word) && nearestCommand(word, commands);
  if (nearest) throw misuse(`${word}: no such command; did you mean ${nearest}?`);
}

/** Throws if the mountpoint and the image have changed places. */
export function checkImageComesFirst(image: string, mountpoint: string): void {
  // A look at a mount that hangs would hang too.
  const isMounted = (path: string): boolean =>
    mountAt(canonicalMountpoint(path))?.type.startsWith('fuse') ?? false;
  if (isMounted(mountpoint) || !(isMounted(image) || statOf(image)?.isDirectory())) return;
  if (/^[\w+]+:\/\//.test(mountpoint) || statOf(mountpoint)?.isDirectory() === false)
    throw misuse(`the image comes first, and the mountpoint last; ${printable(image)} is a folder`);
}

/** Throws if what stands for the image is a size, and what stands for the size is not. */
export function checkSizeComesLast(args: string[]): void {
  const isSize = (text = ''): boolean => /^[+-]?[\d.]+ ?([kmgtpe]i?)?b?$/i.test(text);
  const [option = '', size = '', image = ''] = ['', '', ...args].slice(-3);
  const isValue = /^(-[bo]|--[^=]+)$/.test(option) && option !== '--shrink';
  if (isSize(size) && !isValue && !isSize(image) && !image.startsWith('-') && !statOf(size))
    throw misuse(`the image comes first, and the size last: ${printable(image)} ${size}`);
}
