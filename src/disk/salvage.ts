// `--on-corrupt zero`: zeros in place of what an image's own bytes fail to give. Never for a source's
// failure, which says nothing about the image.
import type { Log } from '../base/report.js';
import { firstWhere } from '../base/search.js';

/** Told of a range of the disk that is about to be read as zeros, and why. */
export type Salvage = (offset: number, length: number, reason: string) => void;

export interface Range {
  offset: number;
  length: number;
}

/** With this many separate ranges logged, they are forgotten, and so may be logged again. */
const MOST_REMEMBERED = 100_000;

/** Adds a range to a sorted list of ranges that do not touch, and returns the parts of it that are new. */
export function addRange(ranges: Range[], offset: number, length: number): Range[] {
  const endOf = (range: Range): number => range.offset + range.length;
  const end = offset + length;
  const first = firstWhere(ranges.length, (index) => endOf(ranges[index]!) >= offset);
  const fresh: Range[] = [];
  let [next, covered] = [first, offset];
  for (let old; (old = ranges[next]) && old.offset <= end; next++) {
    if (old.offset > covered) fresh.push({ offset: covered, length: old.offset - covered });
    covered = endOf(old);
  }
  if (covered < end) fresh.push({ offset: covered, length: end - covered });
  const start = Math.min(offset, ranges[first]?.offset ?? offset);
  ranges.splice(first, next - first, { offset: start, length: Math.max(end, covered) - start });
  return fresh;
}

/** A block map's `salvage`, from a format's opener. It logs each byte once; nothing unless zeros were asked for. */
export function salvageFor(opener: {
  label: string;
  log: Log;
  options: { onCorrupt?: 'error' | 'zero' };
}): Salvage | undefined {
  if (opener.options.onCorrupt !== 'zero') return undefined;
  const logged: Range[] = [];
  return (offset, length, reason) => {
    if (logged.length >= MOST_REMEMBERED) logged.length = 0;
    for (const range of addRange(logged, offset, length)) {
      opener.log.warn(
        { event: 'substitution', image: opener.label, ...range, reason },
        `${opener.label}: ${range.length} bytes at byte ${range.offset} read as zeros: ${reason}`,
      );
    }
  };
}
