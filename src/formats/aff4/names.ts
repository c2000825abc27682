// What the other volumes of a set may be called.

/** How many numbers past its own are tried on a server, which lists nothing. */
const NUMBERS_AHEAD = 16;

/** `disk_2.aff4` and so on, for `disk_1.aff4` or `disk.aff4`. */
export function numberedLike(name: string): string[] {
  const [, stem, digits = '', extension = ''] =
    /^(.*\D|)(\d{1,3})(\.aff?4)$/i.exec(name) ?? /^(.*)()(\.aff?4)$/i.exec(name) ?? [];
  if (stem === undefined) return [];
  return Array.from({ length: Number(digits) + NUMBERS_AHEAD }, (_, index) => {
    const number = String(index + 1).padStart(digits.length, '0');
    return `${stem}${digits ? '' : '_'}${number}${extension}`;
  });
}

/** The first file of a split set, and the ways to call the others: `disk.aff4.A01` or `disk.aff4.1`. */
export function partsLike(name: string): { first: string; styles: ((number: number) => string)[] } {
  const [, first = name, suffix] = /^(.+)\.(A\d{2,4}|[1-9]\d{0,3})$/s.exec(name) ?? [];
  const lettered = (number: number): string => `${first}.A${String(number).padStart(2, '0')}`;
  const plain = (number: number): string => `${first}.${number}`;
  return { first, styles: !suffix ? [lettered, plain] : [suffix.startsWith('A') ? lettered : plain] };
}
