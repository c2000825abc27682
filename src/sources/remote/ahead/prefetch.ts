// --prefetch: fetches a profile's ranges a bounded distance ahead of the reader. A reader that never
// follows the profile costs that distance and no more.
import { explain, unsupported } from '../../../disk/error.js';
import { decodeText } from '../../../disk/text.js';
import { formatSize, MiB } from '../../../disk/units.js';
import { parseLocation, redact } from '../../location.js';
import type { SourceContext } from '../../source.js';
import { claim, hasRoom, lengthOf, pieceAt, type Piece, type RemoteFile } from '../piece.js';
import { MAX_PROFILE_BYTES, parseProfile, type Profile } from '../profile.js';
import { readSmallFile } from '../small-file.js';

/** How far ahead memory holds, for all files together. */
const MEMORY_LEAD = 12 * MiB;
/** A reader that misses this many times in a row, in ranges yet to come, has skipped ahead. */
const MISSES_TO_SKIP = 3;
const SEARCHED_RANGES = 8192;
const LEAST_IN_FLIGHT = MiB;

/** A file's way through its ranges. Distances count the bytes of ranges, in their order. */
interface Walk {
  ranges: number[];
  /** The range that is being fetched, and how much of it has been. */
  index: number;
  done: number;
  /** The distances that we and the reader have come. */
  fetched: number;
  reached: number;
  misses: number;
}

export class Prefetcher {
  #profile: Profile = new Map();
  readonly #keys = new Map<RemoteFile, string>();
  /** Of the open files that the profile knows. */
  readonly #walks = new Map<RemoteFile, Walk>();
  /** Outlives closing, so that a file that is opened again goes on where it was. */
  readonly #walksByKey = new Map<string, Walk>();

  /** `cacheLead` is how much more may wait in the cache. */
  constructor(private readonly cacheLead: number) {}

  /** The profile may arrive before or after the files. */
  follow(profile: Profile): void {
    this.#profile = profile;
    for (const [file, key] of this.#keys) this.add(file, key);
  }

  add(file: RemoteFile, key: string): void {
    this.#keys.set(file, key);
    const ranges = this.#profile.get(key);
    if (!ranges) return;
    const walk = this.#walksByKey.get(key) ?? {
      ranges,
      index: 0,
      done: 0,
      fetched: 0,
      reached: 0,
      misses: 0,
    };
    this.#walksByKey.set(key, walk);
    this.#walks.set(file, walk);
  }

  forget(file: RemoteFile): void {
    this.#keys.delete(file);
    this.#walks.delete(file);
  }

  /** Follows the reader, and tells whether the profile foresaw this read. */
  note(file: RemoteFile, offset: number, length: number): boolean {
    const walk = this.#walks.get(file);
    if (!walk) return false;
    let foreseen = false;
    let piece = pieceAt(file, offset);
    if (!piece) this.#missed(walk, offset);
    for (; piece; piece = piece.end < offset + length ? pieceAt(file, piece.end) : undefined) {
      if (piece.distance === undefined) continue;
      // One read out of its turn must not push out all that lies before it.
      walk.reached = Math.max(walk.reached, Math.min(piece.distance, walk.reached + 4 * lengthOf(piece)));
      walk.misses = 0;
      foreseen = true;
    }
    return foreseen;
  }

  /** The next piece for the file that is least far ahead. `keep` is told of those that are there already. */
  next(reach: 'soon' | 'later', keep: (piece: Piece) => void): Piece | undefined {
    const most = MEMORY_LEAD + (reach === 'later' ? this.cacheLead : 0);
    const lead = ({ fetched, reached }: Walk): number => fetched - reached;
    const walks = [...this.#walks].filter(([, { index, ranges }]) => index < ranges.length);
    for (const [file, walk] of walks.sort(([, a], [, b]) => lead(a) - lead(b))) {
      if (!hasRoom(file, Math.max(LEAST_IN_FLIGHT, 2 * file.meter.capacity))) continue;
      while (walk.index < walk.ranges.length && lead(walk) * walks.length < most) {
        const offset = walk.ranges[walk.index]! + walk.done;
        const end = Math.min(file.size, walk.ranges[walk.index + 1]!);
        if (offset >= end) {
          walk.index += 2;
          walk.done = 0;
          continue;
        }
        const present = pieceAt(file, offset);
        const piece = present ?? claim(file, offset, end, 'profile');
        walk.done += piece.end - offset;
        if (!present) piece.spent = lead(walk) * walks.length > MEMORY_LEAD;
        piece.distance = walk.fetched += present ? 0 : lengthOf(piece);
        if (!present) return piece;
        keep(present);
      }
    }
    return undefined;
  }

  #missed(walk: Walk, offset: number): void {
    const { ranges } = walk;
    const last = Math.min(ranges.length, walk.index + 2 * SEARCHED_RANGES);
    for (let index = walk.index; index < last; index += 2) {
      const start = ranges[index]! + (index === walk.index ? walk.done : 0);
      if (offset < start || offset >= ranges[index + 1]!) continue;
      if (++walk.misses < MISSES_TO_SKIP) return;
      Object.assign(walk, { index, done: offset - ranges[index]!, reached: walk.fetched, misses: 0 });
      return;
    }
  }
}

async function readProfile(name: string, context: SourceContext): Promise<string> {
  const location = parseLocation(name);
  if (location.kind === 'file') return readSmallFile(location.path, MAX_PROFILE_BYTES);
  if (location.kind === 'http') {
    return decodeText(
      await (await import('../../http/index.js')).download(location, context, MAX_PROFILE_BYTES),
    );
  }
  if (location.kind !== 's3') throw unsupported('a profile is a file, or an http, https or s3 URL');
  const object = await (await import('../../s3/index.js')).connectS3(location, context);
  if (object.size > MAX_PROFILE_BYTES)
    throw unsupported(`it is larger than ${formatSize(MAX_PROFILE_BYTES)}`);
  const bytes = Buffer.alloc(object.size);
  await object.fetch(bytes, 0, context.signal);
  return decodeText(bytes);
}

/** A profile that cannot be had is an empty one. */
export async function loadProfile(name: string, context: SourceContext): Promise<Profile> {
  try {
    return parseProfile(await readProfile(name, context));
  } catch (error) {
    if (!context.signal.aborted)
      context.log.warn({}, `not prefetching ${redact(name)}: ${explain(error).reason}`);
    return new Map();
  }
}
