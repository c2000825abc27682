// The pass over a deflate stream. It cuts the stream into spans at checkpoints, and keeps the window of each.
import { crc32 } from '../crc32.js';
import { METHOD, nativeCodec } from '../../native/codec.js';
import { isZero } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { fromErrno } from '../../base/error.js';
import { struct, type RecordOf } from '../../base/struct.js';
import { KiB, MiB } from '../../base/units.js';
import { Tally, type Expected } from './expected.js';
import { MAX_BLOCK, MAX_BLOCKS } from './indexed.js';
import { filledAhead } from './input.js';
import { RecordList } from './record-list.js';
import { ShimDecoder, type Checkpoint } from './shim-decoder.js';
import type { PassTools } from './unpacking.js';

/** A span goes on to the end of its deflate block, and then mostly still fits a buffer of 1 MiB. */
const SHORTEST_SPAN = 832 * KiB;
/** Spans grow with the file, so that the checkpoints of a large one take less than a hundredth of its size. */
const [LONGEST_SPAN, SPANS_BEFORE_GROWTH] = [8 * MiB, 8192];
/** Room for a window that does not compress. */
const WINDOW_ROOM = 33 * KiB;

/**
 * The first span starts with the stream, and the others at a checkpoint. Windows are stored as zstd. `plain` is set
 * if the span holds deflate blocks alone, and the next starts at `endBit` of its last byte.
 */
export const SPAN = struct('LE', {
  end: [0, 'u64'],
  at: [8, 'u64'],
  storedEnd: [16, 'u64'],
  windowAt: [24, 'u64'],
  windowStored: [32, 'u16'],
  windowSize: [34, 'u16'],
  crc: [36, 'u32'],
  bit: [40, 'u8'],
  zeros: [41, 'u8'],
  plain: [42, 'u8'],
  endBit: [43, 'u8'],
});
export type Span = RecordOf<typeof SPAN>;

export interface Deflated extends Expected {
  /** Tells it from the other streams in the same file. */
  name: string;
  stored: Disk;
  method: 'deflate' | 'gzip';
}

/** Some decoded bytes. A span ends after them if there is a checkpoint, or if they are the last. */
interface Stretch {
  bytes: Buffer;
  checkpoint?: Checkpoint;
  last: boolean;
  /** Where in the stored bytes a stream last ended, or 0. */
  endOfStream: number;
}

async function* stretchesOf({ method }: Deflated, { chunks, note }: PassTools): AsyncIterable<Stretch> {
  const decoder = new ShimDecoder(method, chunks, { note });
  let [size, due, last] = [0, SHORTEST_SPAN, false];
  try {
    yield* filledAhead(async (into) => {
      if (last) return undefined;
      const made = await decoder.fill(into, due - size);
      const { checkpoint, endOfStream } = decoder;
      [size, last] = [size + made, !checkpoint && made < into.length];
      if (checkpoint)
        due = size + Math.min(LONGEST_SPAN, Math.max(SHORTEST_SPAN, Math.floor(size / SPANS_BEFORE_GROWTH)));
      return { bytes: into.subarray(0, made), checkpoint, last, endOfStream };
    });
  } finally {
    await decoder.close();
  }
}

class SpanTable {
  readonly records = new RecordList(SPAN);
  readonly #window = Buffer.alloc(WINDOW_ROOM);
  #windowAt = 0;
  #afterZeros = false;

  constructor(private readonly tools: PassTools) {}

  addZeros(end: number): void {
    const { bytes } = this.records;
    if (this.#afterZeros) SPAN.write(bytes, { end }, bytes.length - SPAN.size);
    else this.records.add({ end, zeros: 1 });
    this.#afterZeros = true;
  }

  async add(
    { at, bit, window }: Checkpoint,
    { checkpoint, endOfStream }: Stretch,
    end: number,
    crc: number,
  ): Promise<void> {
    const [windowAt, windowStored] = [
      this.#windowAt,
      nativeCodec.transcode(METHOD.encodeZstd, window, this.#window),
    ];
    if (windowStored < 0) throw fromErrno(windowStored);
    await this.tools.write(this.#window.subarray(0, windowStored), windowAt);
    this.records.add({
      ...{ end, at, bit, crc, windowAt, windowStored, windowSize: window.length },
      storedEnd: checkpoint ? checkpoint.at + 1 : endOfStream,
      plain: Number(checkpoint !== undefined && at > 0 && endOfStream <= at),
      endBit: checkpoint?.bit,
    });
    [this.#windowAt, this.#afterZeros] = [windowAt + windowStored, false];
  }
}

/** The table of spans. It is empty if the stream has too few places for checkpoints. */
export async function findSpans(deflated: Deflated, tools: PassTools): Promise<Buffer> {
  const [tally, table] = [new Tally(deflated), new SpanTable(tools)];
  let from: Checkpoint | undefined = { at: 0, bit: 0, window: Buffer.alloc(0) };
  let [start, crc, zeros] = [0, 0, true];
  for await (const stretch of stretchesOf(deflated, tools)) {
    const { bytes, checkpoint, last } = stretch;
    const allZeros = isZero(bytes);
    tally.add(bytes);
    tools.count(bytes.length, allZeros);
    [crc, zeros] = [crc32(bytes, crc), zeros && allZeros];
    const full = table.records.bytes.length === MAX_BLOCKS * SPAN.size;
    if (full || (!zeros && tally.size - start > MAX_BLOCK)) return Buffer.alloc(0);
    if (!checkpoint && !last) continue;
    if (zeros) table.addZeros(tally.size);
    else await table.add(from!, stretch, tally.size, crc);
    [from, start, crc, zeros] = [checkpoint, tally.size, 0, true];
  }
  tally.end();
  return table.records.bytes;
}
