// Read-ahead. Two adjoining reads make a stream, whose window grows with the distance that it has come,
// as far as the link needs.
import { alignDown, KiB, MiB } from '../../../base/units.js';
import { BLOCK } from '../store/layout.js';
import { claim, hasRoom, LARGEST_PIECE, pieceAt, type Piece, type RemoteFile } from '../piece.js';

/** Shared by the streams that are moving. */
export const MOST_AHEAD = 16 * MiB;
const MOST_STREAMS = 16;
const MOST_LONE_READS = 32;
const IDLE_MS = 1000;
/** However near the server is, it and we may be busy for this long. */
const LEAST_DELAY_MS = 10;
const LONGEST_QUEUE_MS = 1000;
const LONG_RUN = 16 * MiB;
/** How far a read may be from where a stream stands: queues reorder reads, and formats skip their tables. */
const SLACK = { lone: 64 * KiB, most: 2 * MiB };

interface Stream {
  file: RemoteFile;
  /** The latest read's start. */
  last: number;
  /** The furthest end of a read. */
  next: number;
  /** How much has been read. */
  run: number;
  /** Up to here, reading ahead has been started. */
  ahead: number;
  usedAt: number;
}

/**
 * Somewhat more than the link's capacity keeps it busy. A long stream gets more, to ride out slow answers, but not
 * so much that another reader waits long behind it.
 */
function mostInFlight({ file: { meter }, run }: Stream): number {
  const steady = 1.5 * meter.bytesPerMs * Math.max(meter.roundTripMs, LEAST_DELAY_MS);
  return Math.max(2 * BLOCK, steady, Math.min((run - LONG_RUN) / 2, meter.bytesPerMs * LONGEST_QUEUE_MS));
}

export class Streams {
  /** Most recent last. Lone reads have their own list so that they push out no stream. */
  #streams: Stream[] = [];
  #lone: Stream[] = [];

  note(file: RemoteFile, offset: number, length: number): void {
    const end = offset + length;
    const usedAt = performance.now();
    const take = (list: Stream[], slack: (stream: Stream) => number): Stream | undefined => {
      const index = list.findLastIndex(
        (other) =>
          other.file === file && offset <= other.next + slack(other) && end >= other.last - slack(other),
      );
      return index < 0 ? undefined : list.splice(index, 1)[0];
    };
    const known = take(this.#streams, ({ run }) => Math.min(run / 2, SLACK.most));
    const stream = known ?? take(this.#lone, () => Math.min(length, SLACK.lone));
    if (!stream) {
      this.#lone.push({ file, last: offset, next: end, run: length, ahead: end, usedAt });
      if (this.#lone.length > MOST_LONE_READS) this.#lone.shift();
      return;
    }
    // Only new ground counts, so reading one place over and over, or backwards, starts nothing.
    const gained = Math.min(2 * length, end - stream.next);
    if (gained > 0) {
      stream.run += gained;
      stream.next = end;
      stream.ahead = Math.max(stream.ahead, end);
      stream.usedAt = usedAt;
    }
    stream.last = offset;
    const list = known || gained > 0 ? this.#streams : this.#lone;
    list.push(stream);
    if (this.#streams.length > MOST_STREAMS) this.#streams.shift();
  }

  /** Whether the offset lies ahead of, or just behind, a reader that has come a long way. */
  isInLongRun(file: RemoteFile, offset: number): boolean {
    return this.#streams.some(
      ({ file: other, run, next }) =>
        other === file && run > LONG_RUN && Math.abs(offset - next) <= MOST_AHEAD,
    );
  }

  /** A reader had to fetch here itself, so what was read ahead has failed or been evicted. */
  rewind(file: RemoteFile, offset: number): void {
    for (const stream of this.#streams) {
      if (stream.file === file && Math.abs(stream.next - offset) <= SLACK.most) stream.ahead = stream.next;
    }
  }

  /** The next piece for the stream that is least far ahead. */
  next(): Piece | undefined {
    const now = performance.now();
    const moving = this.#streams.filter(({ usedAt }) => now - usedAt < IDLE_MS);
    moving.sort((a, b) => a.ahead - a.next - (b.ahead - b.next));
    for (const stream of moving) {
      const { file } = stream;
      const inFlight = file.cold ? mostInFlight(stream) : MOST_AHEAD;
      if (!hasRoom(file, inFlight)) continue;
      const window = Math.min(2 * stream.run, inFlight, MOST_AHEAD / moving.length);
      // Whole strides only, so that small reads do not make small requests.
      const stride = Math.max(BLOCK, Math.min(LARGEST_PIECE, 2 ** Math.floor(Math.log2(window / 4))));
      const limit = Math.min(file.size, alignDown(stream.next + window, stride));
      while (stream.ahead < limit) {
        const present = pieceAt(file, stream.ahead);
        const piece = present ?? claim(file, stream.ahead, limit, 'stream');
        stream.ahead = piece.end;
        if (!present) return piece;
      }
    }
    return undefined;
  }

  forget(file: RemoteFile): void {
    this.#streams = this.#streams.filter((stream) => stream.file !== file);
    this.#lone = this.#lone.filter((stream) => stream.file !== file);
  }
}
