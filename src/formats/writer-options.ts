// The `-o` keys that a format's writer takes.
import { misuse } from '../base/error.js';
import { printable } from '../base/text.js';

export interface OptionRule {
  valid: RegExp;
  expected: string;
}

export const SWITCH: OptionRule = { valid: /^(on|yes|true|off|no|false)$/, expected: 'on or off' };
export const NUMBER: OptionRule = { valid: /^\d{1,10}$/, expected: 'a number' };
/** Text, or what the writer parses itself. */
export const ANY: OptionRule = { valid: /^/, expected: 'text' };

export function oneOf(...words: string[]): OptionRule {
  return {
    valid: new RegExp(`^(${words.join('|')})$`),
    expected: `${words.slice(0, -1).join(', ')} or ${words.at(-1)}`,
  };
}

export const isOn = (value = ''): boolean => /^(on|yes|true)$/.test(value);

export function checkOptions(
  format: string,
  rules: Record<string, OptionRule>,
  options: Record<string, string>,
): void {
  for (const [key, value] of Object.entries(options)) {
    if (!Object.hasOwn(rules, key)) {
      const advice = /^\w+$/.test(key) ? '' : '. For a comma within a value, write two';
      const known = Object.keys(rules).join(', ');
      throw misuse(`${format} has no option ${printable(key.trim())}; known are ${known}${advice}`);
    }
    const { valid, expected } = rules[key]!;
    if (!valid.test(value)) throw misuse(`${key} must be ${expected}, not ${printable(value)}`);
  }
}
