// xmount's options, turned into our own.
import { misuse } from '../base/error.js';
import type { WriteOptions } from '../options/mount.js';
import {
  MORPH_KEYS,
  parseXmountNumber,
  WRITABLE_KEYS,
  type CacheFileOptions,
  type InputOptions,
} from '../options/xmount.js';
import type { InputStack } from './inputs.js';

/** One `--in TYPE FILE...`, or an image that was named without a type. */
export interface InputGroup {
  type?: string;
  files: string[];
}

/** xmount's names for what we call otherwise. Nothing means probing: its `qcow` reads qcow2 too. */
export const XMOUNT_TYPES = new Map([
  ['dd', 'raw'],
  ['aewf', 'ewf'],
  ['aaff', 'aff'],
  ['aff3', 'aff'],
  ['qcow', undefined],
  ['qemu', undefined],
]);

const CACHE_USES = { cache: 'write', owcache: 'replace', rocache: 'read' } as const;

export function formatOfType(type: string | undefined): string | undefined {
  return type !== undefined && XMOUNT_TYPES.has(type) ? XMOUNT_TYPES.get(type) : type;
}

/** Where writes go. As in the fork that has them, `rawwritable` and `qemuwritable` alone permit none. */
export function writeOptionsOf(
  options: InputOptions & CacheFileOptions & WriteOptions,
): WriteOptions & { overlayUse?: (typeof CACHE_USES)[keyof CacheFileOptions] } {
  const { inopts = {} } = options;
  const [flag, ...others] = (['cache', 'owcache', 'rocache', 'overlay'] as const).filter(
    (name) => options[name] !== undefined,
  );
  if (others.length > 0) throw misuse(`choose one of --${flag} and --${others[0]}`);
  for (const key of WRITABLE_KEYS) {
    if (!/^(true|false)$/.test(inopts[key] ?? 'true')) throw misuse(`${key} takes true or false`);
  }
  if (!flag || flag === 'overlay') return {};
  if (options[flag] !== 'writethrough' || flag === 'rocache')
    return { overlay: options[flag], overlayUse: CACHE_USES[flag] };
  const refusal = WRITABLE_KEYS.find((key) => inopts[key] === 'false');
  if (refusal) throw misuse(`--${flag} writethrough contradicts ${refusal}=false`);
  return inopts.bdrv_cache === 'writeback' ? { writable: true, writeback: true } : { writable: true };
}

/** An overlay compares these with those that it was made with, so each setting has one spelling, and no default. */
function cutAndMorph(options: InputOptions, inputCount: number): Omit<InputStack, 'inputs'> {
  const { morph = 'combine', morphopts = {} } = options;
  let { offset = 0, sizelimit: sizeLimit = 0 } = options;
  if (morph === 'trim') {
    if (inputCount > 1 || sizeLimit) throw misuse('--morph trim takes one input, and no --sizelimit');
    offset += parseXmountNumber(morphopts.offset ?? '0', 'offset');
    sizeLimit = parseXmountNumber(morphopts.size ?? '0', 'size');
  }
  const morphs = morph !== 'combine' && morph !== 'trim';
  const own = morphs ? MORPH_KEYS[morph].filter((key) => key in morphopts) : [];
  return {
    ...(morphs && { morph }),
    ...(own.length > 0 && { morphOptions: Object.fromEntries(own.map((key) => [key, morphopts[key]!])) }),
    ...(offset > 0 && { offset }),
    ...(sizeLimit > 0 && { sizeLimit }),
  };
}

/** The disk that these inputs make. One image with no type, cut or morph is just its name. */
export function imageOf(
  groups: InputGroup[],
  options: InputOptions & { format?: string },
): string | InputStack {
  const settings = cutAndMorph(options, groups.length);
  const { type, files } = groups[0]!;
  if (type === undefined && files.length === 1 && Object.keys(settings).length === 0) return files[0]!;
  const inputs = groups.map(({ type, files }) => ({ format: formatOfType(type) ?? options.format, files }));
  return { inputs, ...settings };
}
