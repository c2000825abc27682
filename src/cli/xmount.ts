// xmount's grammar, turned into our own.
import { CommanderError, Option } from 'commander';
import { misuse } from '../disk/error.js';
import { printable } from '../disk/text.js';
import type { MountOptions, MountRequest } from '../mount/request/options.js';
import { ALL_FORMATS } from '../stack/open/format-names.js';
import { parseXmountNumber, type InputStack } from '../stack/open/inputs.js';
import { version } from './program.js';

/** One `--in TYPE FILE...`. */
interface InputGroup {
  type: string;
  files: string[];
}

export interface XmountFlags {
  in?: InputGroup[];
  cache?: string;
  owcache?: string;
  rocache?: string;
  inopts?: Record<string, string>;
  morph?: InputStack['morph'] | 'trim';
  morphopts?: Record<string, string>;
  offset?: number;
  sizelimit?: number;
  s?: boolean;
}

/** xmount's names for what we call otherwise. Nothing means probing: its `qcow` reads qcow2 too. */
const TYPES = new Map([
  ['dd', 'raw'],
  ['aewf', 'ewf'],
  ['aaff', 'aff'],
  ['aff3', 'aff'],
  ['qcow', undefined],
  ['qemu', undefined],
]);

/** These tune xmount's readers. Ours need no tuning, and write no files of their own. */
const TUNING = 'aaffmaxmem aafflog aewfmaxmem aewfmaxfiles aewfstats aewfrefresh aewflog aewfthreads'.split(
  ' ',
);
const WRITABLE = ['rawwritable', 'qemuwritable'];
const INPUT_KEYS = [...WRITABLE, 'bdrv_cache', ...TUNING];
/** `trim` comes from the Emulation-as-a-Service fork. */
const MORPH_KEYS = {
  combine: [],
  raid0: ['raid_chunksize'],
  unallocated: ['unallocated_fs'],
  trim: ['offset', 'size'],
};
const CACHE_USES = { cache: 'write', owcache: 'replace', rocache: 'read' } as const;

/** Commander's parser for `key=value,...`. */
function pairs(flag: string, keys: string[]): (list: string, earlier?: object) => object {
  return (list, earlier) => {
    const entries = list
      .split(',')
      .filter(Boolean)
      .map((item) => {
        const [, key, value] = /^([^=]+)=(.+)$/s.exec(item) ?? [];
        if (!key) throw misuse(`${flag} takes key=value, not ${printable(item)}`);
        if (!keys.includes(key))
          throw misuse(`${flag} has no key ${printable(key)}; known are ${keys.join(', ')}`);
        return [key, value];
      });
    return { ...earlier, ...Object.fromEntries(entries) };
  };
}

function printVersion(): never {
  const types = new Set([...ALL_FORMATS.map(({ name }) => name), ...TYPES.keys()]);
  process.stdout.write(
    `vdmount ${version()}\n` +
      `  Node.js: ${process.versions.node}\n` +
      `  input types: ${[...types].sort().join(', ')}\n` +
      `  morphs: ${Object.keys(MORPH_KEYS).join(', ')}\n`,
  );
  throw new CommanderError(0, 'commander.version', '');
}

export function xmountFlags(): Option[] {
  const bytes = (flag: string, description: string): Option =>
    new Option(`${flag} <bytes>`, description).argParser((text) => parseXmountNumber(text, flag));
  return [
    new Option(
      '--in <type> [file...]',
      'the format of an input, and its files; repeat for more inputs',
    ).argParser(() => {
      throw misuse('--in needs a type');
    }),
    new Option('--inopts <list>', 'options of the inputs, as key=value,...').argParser(
      pairs('--inopts', INPUT_KEYS),
    ),
    bytes('--offset', 'skip the start of each input'),
    bytes('--sizelimit', 'use no more than this of each input'),
    new Option('--morph <type>', 'how the inputs make one disk (default: combine)').choices(
      Object.keys(MORPH_KEYS),
    ),
    new Option('--morphopts <list>', 'raid_chunksize=BYTES, unallocated_fs=fat|hfs').argParser(
      pairs('--morphopts', Object.values(MORPH_KEYS).flat()),
    ),
    new Option('--cache <file>', 'as --overlay; "writethrough" means --writable'),
    new Option('--owcache <file>', 'as --overlay, but discard what it holds'),
    new Option('--rocache <file>', 'show what an overlay holds, read-only'),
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
    const type = arg === '--in' ? args[++index] : /^--in=(.*)/.exec(arg)?.[1];
    if (type === undefined) {
      // `--out dd` is xmount's old spelling.
      rest.push(arg === 'dd' && rest.at(-1) === '--out' ? 'raw' : arg);
      continue;
    }
    if (!/^\w/.test(type)) throw misuse('--in needs a type');
    const files: string[] = [];
    while (args[index + 1]?.startsWith('-') === false) files.push(args[++index]!);
    groups.push({ type, files });
  }
  return { groups, rest };
}

/** Where writes go. As in the fork that has them, `rawwritable` and `qemuwritable` alone permit none. */
function writeOptions(flags: XmountFlags & MountOptions): MountOptions {
  const { inopts = {} } = flags;
  const [flag, ...others] = (['cache', 'owcache', 'rocache', 'overlay'] as const).filter(
    (name) => name in flags,
  );
  if (others.length > 0) throw misuse(`choose one of --${flag} and --${others[0]}`);
  for (const key of WRITABLE) {
    if (!/^(true|false)$/.test(inopts[key] ?? 'true')) throw misuse(`${key} takes true or false`);
  }
  if (!flag || flag === 'overlay') return {};
  if (flags[flag] !== 'writethrough' || flag === 'rocache')
    return { overlay: flags[flag], overlayUse: CACHE_USES[flag] };
  const refusal = WRITABLE.find((key) => inopts[key] === 'false');
  if (refusal) throw misuse(`--${flag} writethrough contradicts ${refusal}=false`);
  return inopts.bdrv_cache === 'writeback' ? { writable: true, writeback: true } : { writable: true };
}

/** An overlay compares these with those that it was made with, so each setting has one spelling, and no default. */
function cutAndMorph(flags: XmountFlags, inputCount: number): Omit<InputStack, 'inputs'> {
  const { morph = 'combine', morphopts = {} } = flags;
  let { offset = 0, sizelimit: sizeLimit = 0 } = flags;
  if (morph === 'trim') {
    if (inputCount > 1 || sizeLimit) throw misuse('--morph trim takes one input, and no --sizelimit');
    offset += parseXmountNumber(morphopts.offset ?? '0', 'offset');
    sizeLimit = parseXmountNumber(morphopts.size ?? '0', 'size');
  }
  const morphs = morph === 'raid0' || morph === 'unallocated';
  const own = morphs ? MORPH_KEYS[morph].filter((key) => key in morphopts) : [];
  return {
    ...(morphs && { morph }),
    ...(own.length > 0 && { morphOptions: Object.fromEntries(own.map((key) => [key, morphopts[key]!])) }),
    ...(offset > 0 && { offset }),
    ...(sizeLimit > 0 && { sizeLimit }),
  };
}

/** The request that the flags and the positional arguments spell, in either grammar. */
export function toRequest(flags: XmountFlags & MountOptions, positional: string[]): MountRequest {
  const { in: groups = [] } = flags;
  const ours = new Set(xmountFlags().map((flag) => flag.attributeName()));
  const options: MountOptions = {
    ...Object.fromEntries(Object.entries(flags).filter(([name]) => !ours.has(name))),
    ...writeOptions(flags),
  };

  const names = [...positional];
  const mountpoint = names.pop() ?? groups.at(-1)?.files.pop();
  // xmount's old form names the files last: --in TYPE [options] FILE... MOUNTPOINT.
  if (groups.length === 1 && groups[0]!.files.length === 0) groups[0]!.files = names.splice(0);
  const inputs: InputStack['inputs'] = groups.map(({ type, files }) => ({
    format: TYPES.has(type) ? TYPES.get(type) : type,
    files,
  }));
  if (groups.length === 0) inputs.push({ files: names.splice(0, 1) });
  if (names.length > 0) throw misuse(`unexpected argument ${printable(names[0]!)}`);
  if (mountpoint === undefined || inputs.some(({ files }) => files.length === 0)) {
    throw misuse('name an image and a mountpoint; see vdmount --help');
  }
  if (groups[0]?.type === 'qemu') options.linkParentName = true;
  const settings = cutAndMorph(flags, inputs.length);
  const plain = groups.length === 0 && Object.keys(settings).length === 0;
  return { image: plain ? inputs[0]!.files[0]! : { inputs, ...settings }, mountpoint, options };
}
