// Segment names: E01 to E99, then EAA to ZZZ. Ex01 goes on with ExAA to EzZZ, and s01 with saa to zzz.

const NAME = /^(.*\.)([a-z]{1,2})(\d\d|[a-z]{2})$/is;
const LAST_NUMBERED = 99;
const ALPHABET = 'abcdefghijklmnopqrstuvwxyz';

/** The name of a later segment, in the first's letter case. Nothing if there can be none. */
export function segmentName(firstName: string, number: number): string | undefined {
  const [, stem, prefix, suffix] = NAME.exec(firstName) ?? [];
  if (!prefix || suffix !== '01') return undefined;
  if (number <= LAST_NUMBERED) return stem + prefix + String(number).padStart(2, '0');
  const index = number - LAST_NUMBERED - 1;
  const lead = prefix.at(-1)!;
  const digit = (place: number): number => Math.floor(index / ALPHABET.length ** place);
  const carried = ALPHABET[ALPHABET.indexOf(lead.toLowerCase()) + digit(2)];
  if (!carried) return undefined;
  const letters = [1, 0].map((place) => ALPHABET[digit(place) % ALPHABET.length]).join('');
  return stem + prefix.slice(0, -1) + inCaseOf(lead, carried) + inCaseOf(prefix[0]!, letters);
}

function inCaseOf(model: string, text: string): string {
  return model === model.toUpperCase() ? text.toUpperCase() : text;
}

/** What the first segment is called, if `name` is that of segment `number`. */
export function firstName(name: string, number: number): string | undefined {
  const [, stem, prefix] = NAME.exec(name) ?? [];
  if (!prefix) return undefined;
  const lead = prefix.at(-1)!;
  return [...ALPHABET]
    .map((letter) => `${stem}${prefix.slice(0, -1)}${inCaseOf(lead, letter)}01`)
    .find((first) => segmentName(first, number) === name);
}

/** `name`, and its spellings with the extension in one letter case. */
export function spellings(name: string): string[] {
  const dot = name.lastIndexOf('.');
  const [stem, extension] = [name.slice(0, dot), name.slice(dot)];
  return [...new Set([name, stem + extension.toUpperCase(), stem + extension.toLowerCase()])];
}
