// What a file and its numbered neighbours show of themselves.
import { MiB } from '../../base/units.js';
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { sampleOf, type Sample } from '../../disk/sample.js';
import { layoutOf, type DiskLayout } from '../../volumes/disk-layout.js';
import type { Candidate } from '../../wrappers/candidate.js';
import { countersAt, countingsFrom } from '../../wrappers/split/counting.js';
import { nameWith, type PartName } from '../../wrappers/split/names.js';
import { isWebPage } from '../../wrappers/text-files.js';
import { signedAs } from './content.js';

/** What one file shows of itself. */
export interface Look extends Sample {
  signed?: string;
  layout?: DiskLayout;
  /** `whole`: it starts as an image or a disk does, and nothing says that it goes on. `cut`: something does. */
  shape?: 'whole' | 'cut';
}

/** A last part may be this much larger than the first, since `split -n` leaves it the remainder. */
export const REMAINDER = 1024;
/** A partitioner leaves up to a cylinder unused at a disk's end. */
const UNUSED_END = 8 * MiB;
const MOST_LOOKED_AT = 10_000;

export async function lookAt(file: Disk, name: string): Promise<Look> {
  const sample = await sampleOf(file, name);
  const signed = signedAs(sample);
  if (signed) return { ...sample, signed, shape: 'whole' };
  const layout = await layoutOf(file);
  return { ...sample, layout, shape: layout && ((layout.size ?? 0) > file.size ? 'cut' : 'whole') };
}

/** The first of the files with these counters that is there. */
export async function lookFor(
  candidate: Candidate,
  naming: PartName,
  counters: string[],
): Promise<Look | undefined> {
  for (const name of new Set(
    counters.flatMap((one) => [nameWith(naming, one), nameWith(naming, one, !naming.upper)]),
  )) {
    const look = await candidate.glance(name, (file) => lookAt(file, name));
    if (look && !isWebPage(look)) return look;
  }
  return undefined;
}

/** Whether two files are each an image of their own, or copies of one. */
export function standApart(first: Look, other: Look): boolean {
  if (first.shape === 'whole' && other.shape === 'whole') return true;
  return (
    first.size === other.size &&
    first.head.equals(other.head) &&
    first.shape !== undefined &&
    !isZero(first.head)
  );
}

/** Whether the file's table or volume ends where the file does, so that no more of the disk is to be expected. */
export function isFilled({ layout, size }: Look): boolean {
  const unused = size - (layout?.size ?? 0);
  return layout !== undefined && unused >= 0 && unused <= Math.min(UNUSED_END, size / 8);
}

/** The files that follow the first of this naming, up to the first gap. */
export async function partsAfter(candidate: Candidate, naming: PartName): Promise<Look[]> {
  const parts: Look[] = [];
  const countings = countingsFrom(naming.counter);
  for (let part; parts.length < MOST_LOOKED_AT; parts.push(part)) {
    part = await lookFor(candidate, naming, countersAt(countings, parts.length + 1));
    if (!part) break;
  }
  return parts;
}

/** Whether a disk that starts in `first` needs these parts, has enough of them, and no other disk starts among them. */
export function provesSet(first: Look, later: Look[]): boolean {
  const needed = first.layout?.size ?? 0;
  let offset = first.size;
  for (const part of later) {
    const startsAnew = part.signed || part.layout?.isTable || (part.layout && offset >= needed);
    const isOdd =
      part === later.at(-1) ? part.size > first.size + REMAINDER : Math.abs(part.size - first.size) > 1;
    if (startsAnew || isOdd || standApart(first, part)) return false;
    offset += part.size;
  }
  return first.shape === 'cut' && offset >= needed;
}
