// qemu-img's `-o key=value,...`.
import { misuse } from '../../base/error.js';
import { printable } from '../../base/text.js';

export type Settings = Record<string, string>;

/** Commander's parser. A doubled comma is a comma, and a key alone means `on`. */
export function parseSettings(list: string, earlier: Settings = {}): Settings {
  const pairs = (list.match(/(?:[^,]|,,)+/g) ?? []).map((item) => {
    const [, key = '', value = 'on'] = /^([^=]*)(?:=(.*))?$/s.exec(item.replaceAll(',,', ','))!;
    return [key, value];
  });
  return { ...earlier, ...(Object.fromEntries(pairs) as Settings) };
}

/** Reads a setting that takes one of a few words. */
export function choice<T>(settings: Settings, key: string, words: Record<string, T>): T | undefined {
  const word = settings[key];
  if (word === undefined) return undefined;
  if (Object.hasOwn(words, word)) return words[word];
  throw misuse(`${key} takes ${Object.keys(words).join(', ')}, not ${printable(word)}`);
}

export const SWITCH = { on: true, off: false, yes: true, no: false, true: true, false: false };
export const COMPAT = { '0.10': 2, '1.1': 3, v2: 2, v3: 3 } as const;

export function refuseOthers(settings: Settings, known: string[]): void {
  const other = Object.keys(settings).find((key) => !known.includes(key));
  if (other !== undefined) throw misuse(`-o takes ${known.join(', ')}, not ${printable(other)}`);
}
