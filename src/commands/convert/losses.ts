// What a copy could not read, and what the acquisition before it could not.
import { withWarn, type Log } from '../../base/report.js';
import { addRange, type Range } from '../../disk/salvage.js';
import { chainOf, type OpenLayer } from '../../open/chain.js';
import { noteCause } from '../report.js';
import type { Source } from './source.js';

const unpackedKey = (label: string): string => `${label} (unpacked)`;

/** Whose offsets are those of the layer's disk. A compressed file's are, if it holds a raw disk and nothing else. */
function keysOf({ label, inner, format }: OpenLayer): string[] {
  return inner?.format === 'raw' && format.split('+').length <= 2 ? [label, unpackedKey(label)] : [label];
}

/** Of what `rangesOf` gives for each image in the sources' chains, the parts that show, as ranges of the joined disk. */
async function showing(
  sources: Source[],
  rangesOf: (layer: OpenLayer) => Range[] | undefined,
): Promise<Range[]> {
  const shown: Range[] = [];
  let start = 0;
  for (const { layer: top, disk } of sources) {
    for (const [depth, layer] of chainOf(top).entries()) {
      for (const { offset, length } of rangesOf(layer) ?? []) {
        const within = Math.min(length, disk.size - offset);
        if (within <= 0) continue;
        const parts = depth === 0 ? [{ offset, length: within, depth }] : disk.extents(offset, within);
        for await (const part of parts)
          if (part.depth >= depth) addRange(shown, start + part.offset, part.length);
      }
    }
    start += disk.size;
  }
  return shown;
}

export interface LostRanges {
  /** What was copied as zeros, in order, with neighbours merged. */
  badRanges: Range[];
  /** Those in an image under a volume, or in an unpacked file, whose offsets are not the disk's. */
  badRangesBelow: (Range & { image: string })[];
  /** What the tool that acquired the source could not read. */
  acquisitionErrors: Range[];
}

export class Losses {
  /** Each cause of a bad range, and damage that cost no data. */
  readonly damage = new Set<string>();
  readonly #byImage = new Map<string, Range[]>();

  /** `log`, with the losses that it is told of noted here too. */
  tap(log: Log): Log {
    return withWarn(log, (fields, message) => {
      const { event, image, offset, length, unpacked } = fields;
      if (event === 'substitution') {
        const key = unpacked ? unpackedKey(image as string) : (image as string);
        if (!this.#byImage.has(key)) this.#byImage.set(key, []);
        addRange(this.#byImage.get(key)!, offset as number, length as number);
      }
      noteCause(this.damage, fields, message);
      log.warn(fields, message);
    });
  }

  async rangesIn(sources: Source[]): Promise<LostRanges> {
    const placed = sources.flatMap(({ layer }) => chainOf(layer)).flatMap(keysOf);
    const below = [...this.#byImage].filter(([image]) => !placed.includes(image));
    return {
      badRangesBelow: below.flatMap(([image, ranges]) => ranges.map((range) => ({ image, ...range }))),
      badRanges: await showing(sources, (layer) =>
        keysOf(layer).flatMap((key) => this.#byImage.get(key) ?? []),
      ),
      acquisitionErrors: await showing(sources, ({ evidence }) => evidence?.acquisitionErrors),
    };
  }
}

/** Both kinds together, within the part of the disk from `start` that has `size` bytes, and counted from there. */
export function unreadIn({ badRanges, acquisitionErrors }: LostRanges, start: number, size: number): Range[] {
  const unread: Range[] = [];
  for (const { offset, length } of [...badRanges, ...acquisitionErrors]) {
    const [from, to] = [Math.max(0, offset - start), Math.min(size, offset + length - start)];
    if (from < to) addRange(unread, from, to - from);
  }
  return unread;
}
