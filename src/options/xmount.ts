// xmount's options. src/open/xmount.ts turns them into our own.
import { misuse } from '../base/error.js';
import { printable } from '../base/text.js';
import type { OptionTable, ValuesOf, ValueType } from './declare.js';
import { FILE, FORMAT, oneOf, SIZE } from './values.js';

export const WRITABLE_KEYS = ['rawwritable', 'qemuwritable'];
/** These tune xmount's readers. Ours need no tuning, and write no files of their own. */
const TUNING_KEYS =
  'aaffmaxmem aafflog aewfmaxmem aewfmaxfiles aewfstats aewfrefresh aewflog aewfthreads vdilog';

/** The keys of `--morphopts`, by morph. `trim` comes from the Emulation-as-a-Service fork. */
export const MORPH_KEYS = {
  combine: [],
  raid0: ['raid_chunksize'],
  unallocated: ['unallocated_fs'],
  byteswap: [],
  trim: ['offset', 'size'],
};

/** A number as xmount reads it: decimal, hexadecimal after 0x, or octal after 0. */
export function parseXmountNumber(text: string, what: string): number {
  const digits = /^\s*\+?(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i.exec(text)?.[1];
  const value = Number(digits?.replace(/^0(?=\d)/, '0o'));
  if (!Number.isSafeInteger(value)) throw misuse(`${what} takes a number of bytes, not ${printable(text)}`);
  return value;
}

function byteCount(flag: string): ValueType<number> {
  return { ...SIZE, parse: (text) => parseXmountNumber(text, flag) };
}

/** `key=value,...` */
function pairs(flag: string, keys: string[]): ValueType<Record<string, string>> {
  function parsePair(item: string): [string, string] {
    const [, key, value] = /^([^=]+)=(.+)$/s.exec(item) ?? [];
    if (!key) throw misuse(`${flag} takes key=value, not ${printable(item)}`);
    if (!keys.includes(key))
      throw misuse(`${flag} has no key ${printable(key)}; known are ${keys.join(', ')}`);
    return [key, value!];
  }
  return {
    expected: `an object of strings, with keys among ${keys.join(', ')}`,
    repeats: true,
    takesText: true,
    accepts: (value): value is Record<string, string> =>
      value instanceof Object &&
      Object.entries(value).every(([key, text]) => keys.includes(key) && typeof text === 'string'),
    parse: (list, earlier) => ({
      ...earlier,
      ...Object.fromEntries(list.split(',').filter(Boolean).map(parsePair)),
    }),
  };
}

const CACHE_FILE: ValueType<string> = { ...FILE, keywords: ['writethrough'] };

/** How one or more images make the disk. */
export const INPUT_OPTIONS = {
  in: {
    type: FORMAT,
    flag: '--in <type> [file...]',
    help: 'the format of an input, and its files; repeat for more inputs',
  },
  inopts: {
    type: pairs('--inopts', [...WRITABLE_KEYS, 'bdrv_cache', ...TUNING_KEYS.split(' ')]),
    value: 'list',
    help: 'options of the inputs, as key=value,...',
  },
  offset: { type: byteCount('--offset'), value: 'bytes', help: 'skip the start of each input' },
  sizelimit: { type: byteCount('--sizelimit'), value: 'bytes', help: 'use no more than this of each input' },
  morph: {
    type: oneOf(Object.keys(MORPH_KEYS) as (keyof typeof MORPH_KEYS)[]),
    value: 'type',
    help: 'how the inputs make one disk (default: combine)',
  },
  morphopts: {
    type: pairs('--morphopts', Object.values(MORPH_KEYS).flat()),
    value: 'list',
    help: 'raid_chunksize=BYTES, unallocated_fs=fat|hfs',
  },
} satisfies OptionTable;

/** xmount calls an overlay a cache. */
export const CACHE_FILE_OPTIONS = {
  cache: { type: CACHE_FILE, value: 'file', help: 'as --overlay; "writethrough" means --writable' },
  owcache: { type: CACHE_FILE, value: 'file', help: 'as --overlay, but discard what it holds' },
  rocache: { type: FILE, value: 'file', help: 'show what an overlay holds, read-only' },
} satisfies OptionTable;

export type InputOptions = ValuesOf<typeof INPUT_OPTIONS>;
export type CacheFileOptions = ValuesOf<typeof CACHE_FILE_OPTIONS>;
