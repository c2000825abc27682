// The types that options have.
import { misuse } from '../base/error.js';
import { chsFrom, chsText } from '../disk/geometry.js';
import type { ValueType } from './declare.js';

const SUFFIXES = 'bkmgtpe';

/** A size as qemu-img takes it: `512`, `64k`, `1.5G`, `0x1000`. `10 GiB` and `10GB` mean 10G too. */
export function sizeFrom(text: string): number {
  const [, number, suffix = 'b'] =
    /^(0x[\da-f]+|\d+(?:\.\d*)?|\.\d+) ?(?:([kmgtpe])(?:i?b)?|b)?$/i.exec(text.trim()) ?? [];
  const exact = Number(number) * 1024 ** SUFFIXES.indexOf(suffix.toLowerCase());
  const size = suffix === 'b' ? exact : Math.round(exact);
  if (Number.isSafeInteger(size)) return size;
  throw misuse(`${text} is no size: give bytes, or a number with k, M, G, T or P, below 8 PiB.`);
}

function secondsFrom(text: string): number {
  const [, amount, unit = 's'] = /^(\d+(?:\.\d+)?) ?([smh])?$/.exec(text.trim()) ?? [];
  if (!amount) throw misuse('Expected seconds, or a time such as 90s, 5m or 2h.');
  return Number(amount) * 60 ** 'smh'.indexOf(unit);
}

const isAmount = (value: unknown): value is number => typeof value === 'number' && value >= 0;

export const SWITCH: ValueType<boolean> = {
  expected: 'true or false',
  accepts: (value) => typeof value === 'boolean',
};

export const TEXT: ValueType<string> = {
  expected: 'a string',
  accepts: (value) => typeof value === 'string',
  parse: (text) => text,
};

/** The name of a format, in any letter case. `-O=raw` reaches it with the equals sign. */
export const FORMAT: ValueType<string> = {
  ...TEXT,
  takesText: true,
  parse: (text) => text.replace(/^=/, '').toLowerCase(),
};

export const FILE: ValueType<string> = { ...TEXT, path: 'file' };
export const SECRET_FILE: ValueType<string> = { ...TEXT, path: 'secret' };
export const LOCATION: ValueType<string> = { ...TEXT, path: 'location' };

export const SIZE: ValueType<number> = { expected: 'a number of bytes', accepts: isAmount, parse: sizeFrom };

export const SECONDS: ValueType<number> = {
  expected: 'a number of seconds',
  accepts: isAmount,
  parse: secondsFrom,
};

/** A word in any letter case. `aliases` are other words for some of them. */
export const GEOMETRY: ValueType<string> = {
  expected: 'cylinders, heads and sectors, such as "762/8/39"',
  accepts: (value): value is string => typeof value === 'string' && chsFrom(value) !== undefined,
  parse(text) {
    const chs = chsFrom(text);
    if (chs) return chsText(chs);
    throw misuse(
      'Expected cylinders/heads/sectors, such as 762/8/39, with 1 to 255 heads and 1 to 63 sectors.',
    );
  },
};

export function oneOf<const T extends string>(
  choices: readonly T[],
  aliases: Record<string, NoInfer<T>> = {},
): ValueType<T> {
  const accepts = (value: unknown): value is T => choices.includes(value as T);
  return {
    expected: `one of ${choices.join(', ')}`,
    choices,
    takesText: true,
    accepts,
    parse(text) {
      const word = text.toLowerCase();
      if (accepts(word)) return word;
      if (Object.hasOwn(aliases, word)) return aliases[word]!;
      throw misuse(`Allowed choices are ${choices.join(', ')}.`);
    },
  };
}

/** For an option that may be given several times. */
export function listOf<T>(item: ValueType<T>): ValueType<T[]> {
  return {
    expected: `an array, each item ${item.expected}`,
    path: item.path,
    repeats: true,
    accepts: (value): value is T[] => Array.isArray(value) && value.every((each) => item.accepts(each)),
    parse: (text, earlier = []) => [...earlier, item.parse!(text)],
  };
}

/** Like `listOf`, but one value stands alone. */
export function oneOrMore<T>(item: ValueType<T>): ValueType<T | T[]> {
  const list = listOf(item);
  return {
    ...list,
    expected: `${item.expected}, or an array of them`,
    accepts: (value): value is T | T[] => item.accepts(value) || list.accepts(value),
    parse: (text, earlier) =>
      earlier === undefined ? item.parse!(text) : list.parse!(text, [earlier].flat() as T[]),
  };
}

/** Splits what follows `-o`. A comma in double quotes, as mount(8) has it, or after a backslash splits nothing. */
export function splitMountOptions(list: string, earlier: string[] = []): string[] {
  const items = list.match(/(\\.|"[^"]*"|[^,])+/gs) ?? [];
  const unquoted = items.map((item) => item.replace(/^([^=]*=)"(.*)"$/s, '$1$2'));
  return [...earlier, ...unquoted.map((item) => item.replace(/\\([,\\])/g, '$1'))];
}
