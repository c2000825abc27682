// What is particular to xmount's command line: its way to name inputs, and the flags that are no mount options.
import { CommanderError, Option } from 'commander';
import { misuse } from '../base/error.js';
import { printable } from '../base/text.js';
import { FORMAT } from '../options/values.js';
import { MORPH_KEYS } from '../options/xmount.js';
import { ALL_FORMATS } from '../open/format-names.js';
import { XMOUNT_TYPES, type InputGroup } from '../open/xmount.js';
import { version } from '../base/version.js';

function printVersion(): never {
  const types = new Set([...ALL_FORMATS.map(({ name }) => name), ...XMOUNT_TYPES.keys()]);
  process.stdout.write(
    `vdmount ${version()}\n` +
      `  Node.js: ${process.versions.node}\n` +
      `  input types: ${[...types].sort().join(', ')}\n` +
      `  morphs: ${Object.keys(MORPH_KEYS).join(', ')}\n`,
  );
  throw new CommanderError(0, 'commander.version', '');
}

export function xmountFlags(): Option[] {
  return [
    new Option('-d, --debug', 'stay in the foreground, and log at the debug level'),
    new Option('-s', 'accepted, and without effect'),
    new Option('-V, --version', 'print the version and the input types').argParser(printVersion),
    new Option('--info', 'as --version').argParser(printVersion),
  ];
}

/** Commander cannot tell where one `--in` ends and the next begins, so they are taken out first. */
export function extractInputs(args: string[]): { groups: InputGroup[]; rest: string[] } {
  const groups: InputGroup[] = [];
  const rest: string[] = [];
  for (let index = 0; index < args.length; index++) {
    const arg = args[index]!;
    if (arg === '--') return { groups, rest: [...rest, ...args.slice(index)] };
    const type = arg === '--in' ? (args[++index] ?? '') : /^--in=(.*)/.exec(arg)?.[1];
    if (type === undefined) {
      rest.push(arg);
      continue;
    }
    if (!/^\w/.test(type)) throw misuse('--in needs a type');
    const files: string[] = [];
    while (args[index + 1]?.startsWith('-') === false) files.push(args[++index]!);
    groups.push({ type: FORMAT.parse!(type), files });
  }
  return { groups, rest };
}

/** The inputs of `--in`, or else of the other arguments. Nothing if a file is missing. `type` is a configuration's. */
export function inputsOf(given: InputGroup[], positional: string[], type?: string): InputGroup[] | undefined {
  const groups = given.length === 0 && type ? [{ type, files: [] }] : structuredClone(given);
  const names = [...positional];
  if (groups.length === 0) groups.push({ files: names.splice(0, 1) });
  // xmount's old form names the files last: --in TYPE [options] FILE... MOUNTPOINT.
  else if (groups.length === 1 && groups[0]!.files.length === 0) groups[0]!.files = names.splice(0);
  if (names.length > 0) throw misuse(`unexpected argument ${printable(names[0]!)}`);
  return groups.some(({ files }) => files.length === 0) ? undefined : groups;
}

/** Sorts the arguments into inputs and the mountpoint, in either grammar. */
export function inputsAndMountpoint(
  given: InputGroup[],
  positional: string[],
  type?: string,
): { groups: InputGroup[]; mountpoint: string } {
  const [typed, names] = [structuredClone(given), [...positional]];
  const mountpoint = names.pop() ?? typed.at(-1)?.files.pop();
  const groups = inputsOf(typed, names, type);
  if (mountpoint === undefined || !groups) throw misuse('name an image and a mountpoint; see vdmount --help');
  return { groups, mountpoint };
}
