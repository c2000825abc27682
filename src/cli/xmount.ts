// xmount's grammar, turned into our own.
import { Option } from 'commander';
import { misuse } from '../disk/error.js';
import type { MountOptions, MountRequest } from '../mount/options.js';

/** One `--in TYPE FILE...`. */
export interface InputGroup {
  type: string;
  files: string[];
}

export interface XmountFlags {
  in?: InputGroup[];
  cache?: string;
  inopts?: string;
}

export function xmountFlags(): Option[] {
  return [
    new Option('--in <type> [file...]', 'the input format, and its files').argParser(() => {
      throw misuse('--in needs a type');
    }),
    new Option('--cache <file>', 'as --overlay; "writethrough" means --writable'),
    new Option('--inopts <list>', 'options of the input, as key=value,...'),
  ];
}

/** Commander cannot tell where one `--in` ends and the next begins, so they are taken out first. */
export function extractInputs(args: string[]): { groups: InputGroup[]; rest: string[] } {
  const groups: InputGroup[] = [];
  const rest: string[] = [];
  for (let index = 0; index < args.length; index++) {
    const arg = args[index]!;
    if (arg === '--') return { groups, rest: [...rest, ...args.slice(index)] };
    const type = arg === '--in' ? args[++index] : /^--in=(.*)/.exec(arg)?.[1];
    if (type === undefined) {
      rest.push(arg);
      continue;
    }
    const files: string[] = [];
    while (args[index + 1]?.startsWith('-') === false) files.push(args[++index]!);
    groups.push({ type, files });
  }
  return { groups, rest };
}

/** The request that the flags and the positional arguments spell, in either grammar. */
export function toRequest(flags: XmountFlags & MountOptions, positional: string[]): MountRequest {
  const { in: groups = [], cache, inopts, ...options } = flags;
  void inopts;
  if (cache === 'writethrough') options.writable = true;
  else if (cache !== undefined) options.overlay = cache;

  const names = [...positional];
  const mountpoint = names.pop() ?? groups.at(-1)?.files.pop();
  if (groups.length === 1 && groups[0]!.files.length === 0) groups[0]!.files = names.splice(0);
  const [image, ...extra] = groups.length > 0 ? [undefined, ...names] : names;
  if (extra.length > 0) throw misuse(`unexpected argument ${extra[0]}`);
  if (
    mountpoint === undefined ||
    (groups.length > 0 ? groups.some(({ files }) => files.length === 0) : !image)
  ) {
    throw misuse('name an image and a mountpoint; see vdmount --help');
  }
  if (groups[0]?.type === 'qemu') options.linkParentName = true;
  const inputs = groups.map(({ type, files }) => ({ format: type === 'qemu' ? undefined : type, files }));
  return { image: image ?? { inputs }, mountpoint, options };
}
