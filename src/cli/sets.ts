// A set of files is opened by its first. A shell turns `case.E??` into all of them, so the rest are dropped here.
import { createReadStream, existsSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import type { Command } from 'commander';
import { KiB, SECTOR } from '../base/units.js';
import { innerName, isNamedAs, type Compressor } from '../wrappers/compressed/probe.js';
import { countersAt, countingsFrom } from '../wrappers/split/counting.js';
import { counterIn, isFirst, nameWith, readingsOf, type PartName } from '../wrappers/split/names.js';

/** The formats whose first file leads to the others by their names. */
const SET_FORMATS = ['ewf', 'split'];
const COMPRESSORS: Compressor[] = ['gzip', 'bzip2', 'xz', 'zstd', 'lzip', 'lzma', 'lz4', 'brotli'];
const VMDK_EXTENT = /-([sf]\d{3,}|flat|delta|sesparse)(?=\.vmdk$)/i;
/** The format of the image that a command reads, and that of a second image or a base. */
const FORMAT_FLAGS = ['-f', '--in', '--format'];
const OTHER_FORMAT_FLAGS = ['-F', '--second-format', '--backing-format'];
const RAW_NAMES = ['raw', 'dd'];

/** Names in a row that look like one set. */
interface Run {
  count: number;
  /** The one that opens it. */
  main: string;
}

/** Whether `next` has the counter after that of `name`. A gap in numbers is for the format to report. */
function counterFollows(name: string, next: string): boolean {
  let shared = 0;
  while (shared < name.length && name[shared] === next[shared]) shared++;
  const [before, after] = [name.slice(shared).toLowerCase(), next.slice(shared).toLowerCase()];
  if (/^\d+$/.test(before) && /^\d+$/.test(after)) return Number(after) > Number(before);
  // E99 is followed by EAA, and 999 by A00.
  if (/^9{2,}$/.test(before)) return /^a(a+|0+)$/.test(after);
  return (
    /^[a-y]z*$/.test(before) && /^[b-z]a*$/.test(after) && after.charCodeAt(0) === before.charCodeAt(0) + 1
  );
}

/** How many of `names`, from the first on, are distinct files that belong. */
function countWhile(names: string[], belongs: (name: string, index: number) => boolean): number {
  const seen = new Set<string>();
  for (const [index, name] of names.entries()) {
    if (seen.has(name) || (index > 0 && !(belongs(name, index) && existsSync(name)))) break;
    seen.add(name);
  }
  return seen.size;
}

const compressorNamed = (name: string): Compressor | undefined =>
  COMPRESSORS.find((kind) => isNamedAs(kind, name));

function withoutCompression(name: string): string {
  const kind = compressorNamed(name);
  return kind ? innerName(name) : name;
}

/** The shell's order is not the parts' own: `disk(2).bin` comes before `disk.bin`, and `.1000` before `.101`. */
function runOfParts(names: string[], naming: PartName): Run {
  const folder = dirname(names[0]!);
  const first = naming.first ?? nameWith(naming, naming.counter);
  const counters = new Set(countersAt(countingsFrom(naming.first ? '1' : naming.counter), 1, names.length));
  const nameOf = (path: string): string => withoutCompression(basename(path));
  function isPart(path: string): boolean {
    const counter = counterIn(nameOf(path), naming) ?? '';
    const isNumbered = /^\d+$/.test(counter) && /\d/.test(naming.counter);
    return dirname(path) === folder && (nameOf(path) === first || isNumbered || counters.has(counter));
  }
  const count = countWhile(names, isPart);
  const main = names.slice(0, count).find((path) => nameOf(path) === first);
  return main ? { count, main } : { count: 1, main: names[0]! };
}

/** The longest run that starts at `names[0]`. */
function leadingRun(names: string[]): Run {
  const follows = (name: string, index: number): boolean =>
    counterFollows(withoutCompression(names[index - 1]!), withoutCompression(name));
  return readingsOf(withoutCompression(basename(names[0]!)))
    .filter((naming) => naming.first ?? isFirst(naming))
    .map((naming) => runOfParts(names, naming))
    .reduce((best, run) => (run.count > best.count ? run : best), {
      count: countWhile(names, follows),
      main: names[0]!,
    });
}

/** The format whose signature a compressed file's content starts with. */
async function signatureInside(path: string): Promise<string | undefined> {
  const [{ decodeStream }, { signedAs }] = await Promise.all([
    import('../codecs/stream/stream.js'),
    import('../open/recognise/content.js'),
  ]);
  for await (const chunk of decodeStream(compressorNamed(path)!, createReadStream(path))) {
    const head = Buffer.concat([chunk], 4 * KiB);
    return signedAs({ head, tail: Buffer.alloc(SECTOR), size: chunk.length, name: '' });
  }
  return undefined;
}

/** Files that were compressed one by one. Their starts tell enough, and opening them would unpack them. */
async function formatOfCompressed(main: string, other: string): Promise<string | undefined> {
  if ((await signatureInside(main)) === 'ewf') return 'ewf';
  const isPart = readingsOf(withoutCompression(basename(main)))[0]?.likelihood === 'certain';
  return isPart && !(await signatureInside(other)) ? 'split' : undefined;
}

async function formatOf(path: string): Promise<string> {
  const [{ probeAt }, { withSession }, { parseName }] = await Promise.all([
    import('../open/probe.js'),
    import('../open/session.js'),
    import('../sources/json-name.js'),
  ]);
  return withSession({}, (session) => probeAt(session, parseName(path).location));
}

/**
 * Parts share a stem, or else are bare counters. This spares most commands the cost of compiling the patterns.
 * It goes by the names alone, since the second may be a mountpoint that is dead or stuck.
 */
function mayBeParts(names: string[]): boolean {
  const [first, second] = names.slice(0, 2).map((name) => basename(name).toLowerCase());
  return second !== undefined && (first![0] === second[0] || first!.length === second.length);
}

/** The set that starts at `names[0]`, if any. Files named disk.001 and disk.002 may just as well be two images. */
async function leadingSet(names: string[]): Promise<(Run & { format: string }) | undefined> {
  if (!mayBeParts(names)) return undefined;
  if (/\.vmdk$/i.test(names[0]!)) {
    const main = names[0]!.replace(VMDK_EXTENT, '');
    const count = countWhile(names, (name) => name.replace(VMDK_EXTENT, '') === main);
    return names.slice(0, count).includes(main) ? { count, main, format: 'vmdk' } : undefined;
  }
  const { count, main } = leadingRun(names);
  if (count === 1) return undefined;
  const other = names.find((name) => name !== main)!;
  const isCompressed = compressorNamed(main) && compressorNamed(other);
  const format = await (isCompressed ? formatOfCompressed(main, other) : formatOf(main)).catch(() => {});
  return format && SET_FORMATS.includes(format) ? { count, main, format } : undefined;
}

const takesOneName = ({ registeredArguments: [first, second] }: Command): boolean =>
  first !== undefined && !first.variadic && !second;

/** The argument in which one of `flags` says raw. `prefix` stands before the word, as in `-fraw` and `--in=raw`. */
function rawIn(args: string[], flags: string[]): { index: number; prefix: string } | undefined {
  const attached = flags.flatMap((flag) => [flag, `${flag}=`]);
  for (const [index, arg] of args.entries()) {
    const prefix = (flags.includes(args[index - 1] ?? '') ? [''] : attached).find(
      (start) => arg.startsWith(start) && RAW_NAMES.includes(arg.slice(start.length).toLowerCase()),
    );
    if (prefix !== undefined) return { index, prefix };
  }
  return undefined;
}

/**
 * The arguments, with each set that is named whole reduced to the file that opens it. With the format `raw`
 * each file stands for its own bytes, so a list of parts is kept, or else its format becomes `split`.
 * `typed` is the whole line, if the command has taken some of it out of `args`.
 */
export async function foldSets(args: string[], command?: Command, typed = args): Promise<string[]> {
  const isRaw = rawIn(typed, FORMAT_FLAGS) !== undefined;
  function mayFold(format: string): boolean {
    // A part or an extent holds plain sectors, and may well be meant as the other image.
    if (format !== 'ewf' && rawIn(typed, OTHER_FORMAT_FLAGS)) return false;
    return !isRaw || (format === 'split' && command !== undefined && takesOneName(command));
  }
  const folded: string[] = [];
  for (let index = 0; index < args.length;) {
    const set = await leadingSet(args.slice(index));
    const count = set?.count ?? 1;
    folded.push(...(set && mayFold(set.format) ? [set.main] : args.slice(index, index + count)));
    index += count;
  }
  const raw = folded.length < args.length && rawIn(folded, FORMAT_FLAGS);
  return raw ? folded.with(raw.index, `${raw.prefix}split`) : folded;
}
