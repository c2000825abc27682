// How the name of a part is made: a stem, a counter, and sometimes a suffix.

/**
 * How much a name says. Only parts are named `disk.001`. `disk_01` is likely a part, and may be the first
 * of several disks. `disk01.img` is possibly a part, and for `disk1` only the user can say so.
 */
export type Likelihood = 'certain' | 'likely' | 'possible' | 'unlikely';

export interface PartName {
  stem: string;
  /** In lower case. */
  counter: string;
  suffix: string;
  /** Whether the counter's letters are capitals. */
  upper: boolean;
  /** What the first part is called, if that has no counter. */
  first?: string;
  likelihood: Likelihood;
}

/** Digits, or letters as far as `split` gets with them. In `disk.ddaa` and `disk.xaa` the counter is only `aa`. */
const COUNTER = '\\d[\\da-f]+|(?!xa)[a-z]{2,3}|a{2,}[a-z]{2}|z[a-z]{3,}';
const EXTENSION = '\\.[a-z][a-z\\d]{1,6}';

/** Each pattern captures the stem, the counter and the suffix. The first that matches counts. */
const PATTERNS = (
  [
    ['certain', `(.*\\.|x)(${COUNTER})()`],
    ['likely', `(.*_|.*part[.-]?)(${COUNTER})()`],
    ['likely', '(.*?)(0{2,}|a{2,}|a+[b-z])()'],
    ['possible', '(.*?)(0+1)()'],
    ['possible', '(.*\\.|.*part|x)([01a])()'],
    ['unlikely', '(.*)([01a])()'],
  ] as const
).map(([likelihood, pattern]) => ({ likelihood, pattern: new RegExp(`^${pattern}$`, 'is') }));

/** For `split --additional-suffix`, and for tools that keep the extension. */
const PATTERNS_WITH_SUFFIX = (
  [
    ['certain', '(.*\\.|x)(\\d[\\da-f]{2,}|a+[a-z])'],
    ['likely', '(.*[._-]|.*part)(a+[a-z])'],
    ['likely', '(.*part[._-]?|x)(\\d[\\da-f]+)'],
    ['possible', '(.*?)(0+[01]|a{2,})'],
    ['unlikely', '(.*)([01a])'],
  ] as const
).map(([likelihood, pattern]) => ({ likelihood, pattern: new RegExp(`^${pattern}(${EXTENSION})$`, 'is') }));

/** Extensions of raw disks, which would otherwise pass for counters. */
const RAW_EXTENSION = /\.(adf|bin|cdr|dd|dmg|dsk|flp|hdd|ima|image|img|iso|raw|vfd|vmdk)$/i;
/** Longer names are no file's, and would make the patterns slow. */
const MAX_NAME_LENGTH = 1024;

/** The two namings whose first part has no counter: `disk.002.dmgpart` and `disk(2).bin`. */
function afterPlainFirst(name: string): PartName | undefined {
  const [, dmg, dmgCounter = '001'] = /^(.*?)\.(?:dmg|(\d{3,})\.dmgpart)$/is.exec(name) ?? [];
  if (dmg !== undefined && !/\.0+[01]\.dmgpart$/i.test(name)) {
    const first = dmgCounter === '001' ? name : `${dmg}.dmg`;
    return {
      stem: `${dmg}.`,
      counter: dmgCounter,
      suffix: '.dmgpart',
      upper: false,
      first,
      likelihood: 'certain',
    };
  }
  const [, bin, counter = '1', extension] = /^(.*?)(?:\(([2-9]|[1-9]\d+)\))?(\.bin)$/is.exec(name) ?? [];
  if (bin === undefined) return undefined;
  return {
    stem: `${bin}(`,
    counter,
    suffix: `)${extension}`,
    upper: false,
    first: bin + extension!,
    likelihood: 'likely',
  };
}

/** The ways to read `name` as a part's. `disk.001.bin` has two. */
export function readingsOf(name: string): PartName[] {
  if (name.length > MAX_NAME_LENGTH) return [];
  const readings = [RAW_EXTENSION.test(name) ? [] : PATTERNS, PATTERNS_WITH_SUFFIX].flatMap((patterns) => {
    const found = patterns.find(({ pattern }) => pattern.test(name));
    if (!found) return [];
    const [, stem = '', typed = '', suffix = ''] = found.pattern.exec(name)!;
    const counter = typed.toLowerCase();
    return [{ stem, counter, suffix, upper: typed !== counter, likelihood: found.likelihood }];
  });
  const special = afterPlainFirst(name);
  return special ? [...readings, special] : readings;
}

/** For `disk.2` or `disk02.img`, the readings of the names that a first part would have. */
export function possibleFirstsOf(name: string): PartName[] {
  const [, stem, counter, suffix = ''] =
    name.length > MAX_NAME_LENGTH
      ? []
      : (new RegExp(`^(.*\\D|)(\\d{1,4})(${EXTENSION})?$`, 'is').exec(name) ?? []);
  if (counter === undefined) return [];
  return [0, 1]
    .filter((first) => first < Number(counter))
    .flatMap((first) => readingsOf(stem + String(first).padStart(counter.length, '0') + suffix))
    .filter((naming) => ['possible', 'likely'].includes(naming.likelihood) && isFirst(naming));
}

/** Whether a set can start with this counter. */
export function isFirst({ counter }: PartName): boolean {
  return /^(0*[01]|a+)$/.test(counter);
}

/** The name of the part with another counter. */
export function nameWith(
  { stem, suffix, upper, first }: PartName,
  counter: string,
  capitals = upper,
): string {
  if (first && /^0*1$/.test(counter)) return first;
  return stem + (capitals ? counter.toUpperCase() : counter) + suffix;
}

/** The counter in `name`, if the rest of it is as in `part`. */
export function counterIn(name: string, { stem, suffix }: PartName): string | undefined {
  const counter = name.slice(stem.length, name.length - suffix.length).toLowerCase();
  return name.startsWith(stem) && name.endsWith(suffix) && /^[a-z\d]+$/.test(counter) ? counter : undefined;
}

/** The name of what the parts make. */
export function joinedName({ stem, suffix, first }: PartName): string {
  return first ? stem.slice(0, -1) : stem.replace(/[._-]?part[._-]?$|[._-]$/i, '') + suffix;
}
