// --prefetch: fetches a profile's ranges a bounded distance ahead of the reader. A reader that never
// follows the profile costs that distance and no more.
import { explain } from '../../../base/error.js';
import { MiB } from '../../../base/units.js';
import { redact } from '../../location.js';
import type { SourceContext } from '../../source.js';
import { readText } from '../../whole-text.js';
import { claim, hasRoom, pieceAt, type Piece, type RemoteFile } from '../piece.js';
import { MAX_PROFILE_BYTES, parseProfile, type Profile } from '../profile.js';
import { Walk } from './walk.js';

/** How far ahead memory holds, for all files together. */
const MEMORY_LEAD = 12 * MiB;
const LEAST_IN_FLIGHT = MiB;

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
    const walk = this.#walksByKey.get(key) ?? new Walk(ranges, file.size);
    this.#walksByKey.set(key, walk);
    this.#walks.set(file, walk);
  }

  forget(file: RemoteFile): void {
    this.#keys.delete(file);
    this.#walks.delete(file);
  }

  /** Follows the reader, and tells whether the profile foresaw this read. */
  note(file: RemoteFile, offset: number, length: number): boolean {
    return this.#walks.get(file)?.note(offset, length) ?? false;
  }

  /** The next piece for the file that is least far ahead. `keep` is told of those that are there already. */
  next(reach: 'soon' | 'later', keep: (piece: Piece) => void): Piece | undefined {
    const most = MEMORY_LEAD + (reach === 'later' ? this.cacheLead : 0);
    const walks = [...this.#walks].filter(([, walk]) => walk.upcoming());
    for (const [file, walk] of walks.sort(([, a], [, b]) => a.lead - b.lead)) {
      if (!hasRoom(file, Math.max(LEAST_IN_FLIGHT, 2 * file.meter.capacity))) continue;
      for (let range; walk.lead * walks.length < most && (range = walk.upcoming());) {
        const [offset, end] = range;
        const present = pieceAt(file, offset);
        const piece = present ?? claim(file, offset, end, 'profile');
        const isSoon = walk.lead * walks.length <= MEMORY_LEAD;
        walk.advance(Math.min(end, piece.end) - offset);
        if (!present) {
          piece.spent = !isSoon;
          return piece;
        }
        if (isSoon) keep(present);
      }
    }
    return undefined;
  }
}

/** A profile that cannot be had is an empty one. */
export async function loadProfile(name: string, context: SourceContext): Promise<Profile> {
  try {
    return parseProfile(await readText(name, context, MAX_PROFILE_BYTES));
  } catch (error) {
    if (!context.signal.aborted)
      context.log.warn({}, `not prefetching ${redact(name)}: ${explain(error).reason}`);
    return new Map();
  }
}
