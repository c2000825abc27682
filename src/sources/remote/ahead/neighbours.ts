// Reading around. Small reads come in clusters, and while one waits for its round trip the link stands idle.
// So that time goes to the blocks around the latest reads, nearest first. Guesses cost credit, and those that
// are read earn it, so a reader who jumps about at random soon gets only what it asks for.
import { alignDown, KiB, MiB } from '../../../base/units.js';
import { BLOCK } from '../store/layout.js';
import { claim, hasRoom, LARGEST_PIECE, lengthOf, pieceAt, type Piece, type RemoteFile } from '../piece.js';
import { ABSENT, GUESSED, History, READ } from './history.js';

/** A nearer server answers so soon that guessing gains nothing. */
const LEAST_ROUND_TRIP_MS = 2;
/** On a slower link, a guess would cost about as much as the round trip that it might save. */
const LEAST_CAPACITY = 48 * KiB;
const DEFAULT_REACH = 6 * MiB;
/** As multiples of the link's capacity: how far guesses reach, how much is in flight, and one request. */
const REACH = 8;
const WINDOW = 1.5;
const REQUEST = 1 / 4;
const LARGEST_REQUEST = 512 * KiB;
/** What lies behind a read counts as this many times further away. */
const BACKWARDS = 3;
/** So does each later read make the blocks around an earlier one, by this much. */
const AGEING = 1.5;
/** Blocks. Reads this close together are one spot, and distances this small count as equal. */
const CLOSE = 4;
const MOST_SPOTS = 16;
/** A miss is near if a guess within `NEAR_MISS` of a recent read would have caught it. */
const CREDIT = { first: 16 * MiB, most: 32 * MiB, forHit: MiB, forNearMiss: 256 * KiB };
const NEAR_MISS = MiB / BLOCK;
const MOST_HINTS = 1024;

/** The blocks of a read, and on each side the next one that may still be worth a guess. */
interface Spot {
  file: RemoteFile;
  first: number;
  last: number;
  before: number;
  after: number;
}

/** Blocks from `from` towards `to`, which is left out. */
interface Stretch {
  file: RemoteFile;
  from: number;
  to: number;
}

export class Neighbours {
  /** After `next` has found nothing: how soon the pace of a link will allow another guess. */
  retryInMs = Infinity;
  readonly #history = new History();
  /** Newest last. */
  #spots: Spot[] = [];
  #hints: Stretch[] = [];
  #credit = CREDIT.first;

  constructor(private readonly widest = DEFAULT_REACH) {}

  /** A read that meets a guess shows that guessing pays, and where to go on, unless a profile foresaw it. */
  note(file: RemoteFile, start: number, end: number, foreseen: boolean): void {
    if (this.#history.set(file.id, start, end, READ) === 0 || foreseen) return;
    this.#earn(CREDIT.forHit);
    this.#add(spotAt(file, start, end));
  }

  /** A reader has to wait for the server. */
  missed({ file, start, end }: Piece): void {
    const spot = spotAt(file, start, end);
    if (this.#spots.some((other) => within(NEAR_MISS, spot, other))) this.#earn(CREDIT.forNearMiss);
    this.#add(spot);
  }

  /** A format expects to need this range. It is fetched when there is nothing nearer to guess. */
  hint(file: RemoteFile, start: number, end: number): void {
    if (this.#hints.length < MOST_HINTS && this.#isFar(file) && file.cold)
      this.#hints.push({ file, from: Math.floor(start / BLOCK), to: Math.ceil(end / BLOCK) });
  }

  /** Of every guess, whoever made it. */
  started({ file, start, end }: Piece): void {
    this.#history.set(file.id, start, end, GUESSED);
  }

  failed({ file, start, end }: Piece): void {
    this.#history.set(file.id, start, end, ABSENT);
  }

  next(): Piece | undefined {
    this.retryInMs = Infinity;
    for (let stretch; this.#credit > 0 && (stretch = this.#likeliest());) {
      const piece = this.#claim(stretch);
      if (!piece) continue;
      this.#credit -= lengthOf(piece);
      return piece;
    }
    return undefined;
  }

  forget(file: RemoteFile): void {
    this.#spots = this.#spots.filter((spot) => spot.file !== file);
    this.#hints = this.#hints.filter((hint) => hint.file !== file);
  }

  /** A stretch that starts with an absent block, and whose link can take a guess now. */
  #likeliest(): Stretch | undefined {
    let best: Stretch | undefined;
    let least = Infinity;
    for (const [index, spot] of this.#spots.entries()) {
      const { file, first, last } = spot;
      if (!this.#isFar(file) || !hasRoom(file, WINDOW * file.meter.capacity)) continue;
      const reach = Math.floor(Math.min(this.widest, REACH * file.meter.capacity) / BLOCK);
      const top = Math.min(Math.ceil(file.size / BLOCK), last + 1 + reach);
      const bottom = Math.max(-1, first - 1 - Math.floor(reach / BACKWARDS));
      const age = 1 + (this.#spots.length - 1 - index) * AGEING;
      const consider = (from: number, to: number, distance: number): void => {
        const cost = (distance + CLOSE) * age;
        if (cost < least && this.#isDue(file)) [best, least] = [{ file, from, to }, cost];
      };
      if (spot.after < top) spot.after = this.#history.seekAbsent(file.id, spot.after, top);
      if (spot.after < top) consider(spot.after, top, spot.after - last);
      if (spot.before > bottom) spot.before = this.#history.seekAbsent(file.id, spot.before, bottom);
      if (spot.before > bottom) consider(spot.before, bottom, (first - spot.before) * BACKWARDS);
    }
    return best ?? this.#nextHint();
  }

  #nextHint(): Stretch | undefined {
    for (let hint; (hint = this.#hints[0]); this.#hints.shift()) {
      const { file } = hint;
      hint.from = this.#history.seekAbsent(file.id, hint.from, hint.to);
      if (hint.from < hint.to)
        return hasRoom(file, file.meter.capacity) && this.#isDue(file) ? hint : undefined;
    }
    return undefined;
  }

  /** Guesses that start together end together, and leave the link idle between. So they are spread out. */
  #isDue({ meter }: RemoteFile): boolean {
    const wait = meter.pauseMs;
    if (wait > 0) this.retryInMs = Math.min(this.retryInMs, wait);
    return wait <= 0;
  }

  /** One request's worth, from the start of the stretch. Nothing if memory turns out to hold its first block. */
  #claim({ file, from, to }: Stretch): Piece | undefined {
    const present = pieceAt(file, from * BLOCK);
    if (present) return void this.#history.set(file.id, from * BLOCK, (from + 1) * BLOCK, READ);
    const size = Math.min(LARGEST_REQUEST, 2 ** Math.floor(Math.log2(REQUEST * file.meter.capacity)));
    const step = Math.sign(to - from);
    const fits = (block: number): boolean =>
      block !== to &&
      Math.abs(block - from) * BLOCK < size &&
      alignDown(block * BLOCK, LARGEST_PIECE) === alignDown(from * BLOCK, LARGEST_PIECE) &&
      this.#history.get(file.id, block) === ABSENT &&
      !pieceAt(file, block * BLOCK);
    let far = from;
    while (fits(far + step)) far += step;
    return claim(file, Math.min(from, far) * BLOCK, (Math.max(from, far) + 1) * BLOCK, 'neighbour');
  }

  #earn(bytes: number): void {
    this.#credit = Math.min(CREDIT.most, this.#credit + bytes);
  }

  #isFar({ meter }: RemoteFile): boolean {
    return this.widest > 0 && meter.roundTripMs >= LEAST_ROUND_TRIP_MS && meter.capacity >= LEAST_CAPACITY;
  }

  #add(spot: Spot): void {
    if (!this.#isFar(spot.file)) return;
    const same = this.#spots.findLastIndex((other) => within(CLOSE, spot, other));
    if (same >= 0) this.#spots.splice(same, 1);
    if (this.#spots.push(spot) > MOST_SPOTS) this.#spots.shift();
  }
}

function spotAt(file: RemoteFile, start: number, end: number): Spot {
  const [first, last] = [Math.floor(start / BLOCK), Math.floor((end - 1) / BLOCK)];
  return { file, first, last, before: first - 1, after: last + 1 };
}

function within(blocks: number, a: Spot, b: Spot): boolean {
  return a.file === b.file && a.first <= b.last + blocks && a.last >= b.first - blocks;
}
