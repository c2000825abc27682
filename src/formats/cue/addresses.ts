// Where stored sectors lie on their disc, by the addresses in their headers. The places at which the addresses
// jump, or give way to audio, are found by bisection, so a sound track costs two small reads.
import { addressOf, hasSync, isScrambled, MAX_SPANS, RAW_SECTOR } from './layout.js';
import { visitSectors, type Track } from './track.js';

/** Sectors of a track that follow each other on the disc. */
export interface Span {
  first: number;
  end: number;
  /** A sector's address, less its index in the track. */
  skew: number;
}

/** Nothing for a sector that belongs to no span. */
type SkewOf = (stored: Buffer, index: number) => number | undefined;

const byAddress: SkewOf = (stored, index) =>
  hasSync(stored) && !isScrambled(stored) ? addressOf(stored) - index : undefined;
const bySync: SkewOf = (stored) => (hasSync(stored) ? 0 : undefined);

/** So many strange sectors in a row end a span. Fewer may be damage. */
const WINDOW = 16;
/** In how many places data is looked for, between two ends that hold none. */
const PROBES = 4;

class SpanFinder {
  readonly spans: Span[] = [];
  #found = 0;

  constructor(
    private readonly track: Track,
    private readonly skewOf: SkewOf,
  ) {}

  async #skews(first: number, end: number): Promise<(number | undefined)[]> {
    const skews: (number | undefined)[] = [];
    await visitSectors(this.track, first, end - first, (stored, index) =>
      skews.push(this.skewOf(stored, index)),
    );
    return skews;
  }

  /** A sector from `first` on that agrees with the next. One header alone may be damaged. */
  async witness(first: number, end: number): Promise<{ index: number; skew: number } | undefined> {
    const skews = await this.#skews(first, Math.min(end, first + WINDOW + 2));
    const isAlone = this.track.sectors === 1;
    const at = skews.findIndex((skew, index) => skew !== undefined && (isAlone || skew === skews[index + 1]));
    return at < 0 ? undefined : { index: first + at, skew: skews[at]! };
  }

  /** The last sector with `skew` on the way from `inside`, which has it, to `limit`. */
  async #edge(inside: number, limit: number, skew: number): Promise<number> {
    const step = Math.sign(limit - inside);
    for (let [next, outside] = [limit, limit + step]; Math.abs(outside - inside) > 1;) {
      const far = next + step * Math.min(WINDOW - 1, Math.abs(limit - next));
      const skews = await this.#skews(Math.min(next, far), Math.max(next, far) + 1);
      if (skews.includes(skew)) inside = next;
      else outside = next;
      next = Math.floor((inside + outside) / 2);
    }
    return inside;
  }

  async search(from: number, to: number): Promise<void> {
    if (from >= to || this.#found > MAX_SPANS) return;
    const between = Array.from({ length: PROBES }, (_, part) => Math.floor(((to - from) * part) / PROBES));
    for (const place of new Set([from, Math.max(from, to - WINDOW), ...between.map((at) => from + at)])) {
      const { index, skew } = (await this.witness(place, to)) ?? {};
      if (index === undefined || skew === undefined) continue;
      const [first, last] = [await this.#edge(index, from, skew), await this.#edge(index, to - 1, skew)];
      this.#found++;
      await this.search(from, first);
      this.spans.push({ first, end: last + 1, skew });
      return this.search(last + 1, to);
    }
  }
}

async function spansBy(track: Track, skewOf: SkewOf): Promise<Span[]> {
  const finder = new SpanFinder(track, skewOf);
  if (track.stride >= RAW_SECTOR) await finder.search(0, track.sectors);
  return finder.spans;
}

/** In the order of the file. None if it has no addresses, and over `MAX_SPANS` if the search was given up. */
export const spansOf = (track: Track): Promise<Span[]> => spansBy(track, byAddress);

/** The stretches that hold data sectors, whatever their addresses. */
export const dataIn = (track: Track): Promise<Span[]> => spansBy(track, bySync);

/** The address of the track's first sector, if the first few headers give it. */
export async function addressOfTrack(track: Track): Promise<number | undefined> {
  if (track.stride < RAW_SECTOR) return undefined;
  return (await new SpanFinder(track, byAddress).witness(0, track.sectors))?.skew;
}
