// The ways in which tools count parts. The first name does not tell which: `009` leads to `010` or to `00a`.

/** The counter of the part with this index, from 0. Nothing once the counters have run out. */
export type Counting = (index: number) => string | undefined;

const DECIMAL = '0123456789';
const HEXADECIMAL = `${DECIMAL}abcdef`;
const LETTERS = 'abcdefghijklmnopqrstuvwxyz';
const BASE_36 = DECIMAL + LETTERS;
/** The width that GNU split starts with, unless it is given one. */
const DEFAULT_WIDTH = 2;

/** Wider than `width` if it has to be. */
function spell(value: number, digits: string, width: number): string {
  let text = '';
  for (; value > 0 || text.length < width; value = Math.floor(value / digits.length)) {
    text = digits[value % digits.length]! + text;
  }
  return text;
}

function fixed(digits: string, width: number, start = 0): Counting {
  return (index) =>
    start + index < digits.length ** width ? spell(start + index, digits, width) : undefined;
}

/** GNU split widens its counter before it runs out: 89 to 9000, and yz to zaaa. */
function widening(digits: string, width: number): Counting {
  return (index) => {
    // What looks like a wider counter is then the end of the stem.
    let lead = digits[0]!.repeat(width - DEFAULT_WIDTH);
    for (let places = DEFAULT_WIDTH; ; places++, lead += digits.at(-1)!) {
      const count = (digits.length - 1) * digits.length ** (places - 1);
      if (index < count) return lead + spell(index, digits, places);
      index -= count;
    }
  };
}

/** After 999, AFFLIB goes on with A00, and counts in base 36. */
function likeAfflib(width: number, start: number): Counting {
  const decimals = DECIMAL.length ** width;
  const beyond = fixed(BASE_36, width, DECIMAL.length * BASE_36.length ** (width - 1));
  return (index) =>
    start + index < decimals ? spell(start + index, DECIMAL, width) : beyond(start + index - decimals);
}

/** Hexadecimal ones come first, because such a set also holds all the names of a decimal one. */
export function countingsFrom(first: string): Counting[] {
  const width = first.length;
  const mayWiden = width >= DEFAULT_WIDTH && !first.endsWith('1');
  const widened = (digits: string): Counting[] => (mayWiden ? [widening(digits, width)] : []);
  if (first.endsWith('a')) return [fixed(LETTERS, width), ...widened(LETTERS)];
  const start = Number(first);
  return [
    fixed(HEXADECIMAL, width, start),
    ...widened(HEXADECIMAL),
    // After 999, FTK Imager goes on with 1000.
    (index) => spell(start + index, DECIMAL, width),
    ...widened(DECIMAL),
    likeAfflib(width, start),
  ];
}

/** The distinct counters that the parts with these indexes may have. */
export function countersAt(countings: Counting[], from: number, count = 1): string[] {
  const counters = new Set<string | undefined>();
  for (let index = from; index < from + count; index++) {
    for (const counting of countings) counters.add(counting(index));
  }
  return [...counters].filter((counter) => counter !== undefined);
}

/** The counter before a decimal one, or before one of letters. */
export function previous(counter: string): string | undefined {
  const digits = [DECIMAL, LETTERS].find((all) => [...counter].every((digit) => all.includes(digit)));
  if (!digits) return undefined;
  const value = [...counter].reduce((sum, digit) => sum * digits.length + digits.indexOf(digit), 0);
  return value > 0 && Number.isSafeInteger(value) ? spell(value - 1, digits, counter.length) : undefined;
}
