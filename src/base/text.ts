/** What can move a cursor, end a line, or turn the text around it. */
const CONTROLS = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

const hexOf = (character: string, digits: number): string =>
  character.charCodeAt(0).toString(16).padStart(digits, '0');

/** Text from an image made safe for a terminal or a line of a report. Letters of any script stay. */
export function printable(text: string): string {
  return text.replace(CONTROLS, (one) => (one < '\u0100' ? `\\x${hexOf(one, 2)}` : `\\u${hexOf(one, 4)}`));
}

/** JSON that is as safe to print. A line feed in it can only be layout, since those in strings are escaped. */
export function jsonOf(value: unknown, indent?: number): string {
  const escaped = (one: string): string => (one === '\n' ? one : `\\u${hexOf(one, 4)}`);
  return JSON.stringify(value, undefined, indent).replace(CONTROLS, escaped);
}

/** Text as one word of a command that people paste into a shell. */
export function pasteable(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** A text file as editors save it: UTF-8, or UTF-16 with a byte-order mark. */
export function decodeText(bytes: Buffer): string {
  const mark = bytes.toString('hex', 0, 2);
  return new TextDecoder({ fffe: 'utf-16le', feff: 'utf-16be' }[mark] ?? 'utf-8').decode(bytes);
}
