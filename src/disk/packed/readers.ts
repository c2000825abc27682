// Telling sequential readers from random ones, and how far to decode ahead of them.
import { availableParallelism } from 'node:os';
import type { Range } from '../salvage.js';
import { KiB, MiB } from '../../base/units.js';

const MOST_STREAMS = 8;
/** A stream must have come this far, in this many reads, before it is believed. */
const LEAST_BYTES = 64 * KiB;
const LEAST_READS = 3;
/** The kernel's read-ahead arrives out of order, by up to this many requests. */
const DISORDER = 4;
const WIDEST_WINDOW = Math.min(8, Math.max(4, availableParallelism())) * MiB;
const MOST_BLOCKS_AHEAD = 1024;
const LARGEST_STEP = MiB;
/** Reads that overlap to this amount keep all cores busy, and decoding ahead of the next few would only add a copy. */
const SATURATING = Math.max(2, availableParallelism()) * MiB;
const SATURATED_READS = 16;

interface Stream {
  /** The furthest that it has read. */
  end: number;
  reads: number;
  /** How much its reads have added at the front. */
  bytes: number;
  /** How far decoding has been started. */
  aheadTo: number;
  /** Nothing is decoded ahead until `reads` has passed this. */
  saturatedUntil: number;
}

export class Streams {
  /** Most recently used first. */
  readonly #streams: Stream[] = [];

  /** Notes a read, and returns what to decode ahead now, if anything. `running` counts the bytes of all unfinished reads. */
  follow(offset: number, length: number, blockSize: number, running = 0): Range | undefined {
    const end = offset + length;
    const slack = DISORDER * Math.max(length, 8 * KiB);
    const index = this.#streams.findIndex((stream) => Math.abs(stream.end - offset) <= slack);
    const stream = this.#streams[index] ?? { end: offset, reads: 0, bytes: 0, aheadTo: 0, saturatedUntil: 0 };
    if (index !== 0) {
      this.#streams.splice(index < 0 ? MOST_STREAMS - 1 : index, 1);
      this.#streams.unshift(stream);
    }
    if (end <= stream.end) return undefined;
    stream.bytes += Math.min(length, end - stream.end);
    stream.end = end;
    if (++stream.reads < LEAST_READS || stream.bytes < LEAST_BYTES) return undefined;
    if (running >= SATURATING) stream.saturatedUntil = stream.reads + SATURATED_READS;
    if (stream.reads <= stream.saturatedUntil) return undefined;

    // The window grows with the stream, so a short one wastes little.
    const window = Math.min(
      2 * stream.bytes,
      Math.max(WIDEST_WINDOW, blockSize),
      MOST_BLOCKS_AHEAD * blockSize,
    );
    const from = Math.max(stream.aheadTo, end);
    if (end + window - from < Math.min(window / 2, LARGEST_STEP)) return undefined;
    stream.aheadTo = end + window;
    return { offset: from, length: stream.aheadTo - from };
  }
}
