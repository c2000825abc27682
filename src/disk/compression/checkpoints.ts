// Deflate has no index, but decoding can resume between any two of its blocks, given the 32 KiB before them.
// One pass keeps such checkpoints, and no data. The span from each to the next is then a block of an index.
import { crc32 } from 'node:zlib';
import { METHOD, nativeCodec } from '../../native/codec.js';
import { isZero, withBuffer } from '../buffers.js';
import { zstd } from '../codecs.js';
import type { Disk } from '../disk.js';
import { fromErrno, hasCode, type VdmountError } from '../error.js';
import { readBytes } from '../io.js';
import { struct, type RecordOf } from '../struct.js';
import { KiB, MiB } from '../units.js';
import { Tally, type Expected } from './expected.js';
import { indexedDisk, MAX_BLOCK, MAX_BLOCKS, type BlockIndex } from './indexed.js';
import { invalidData, type Chunks, type StreamDecoder } from './method.js';
import { RecordList } from './record-list.js';
import { ShimDecoder, type Checkpoint } from './shim-decoder.js';
import { unpackOnce } from './unpack-once.js';
import type { PassResult, PassTools, Unpacking } from './unpacking.js';

const LAYOUT = 'checkpoints 1';
/** Spans grow with the file, so that the checkpoints of a large one take less than a hundredth of its size. */
const [SHORTEST_SPAN, LONGEST_SPAN, SPANS_BEFORE_GROWTH] = [MiB, 8 * MiB, 8192];
/** Room for a window that does not compress. */
const WINDOW_ROOM = 33 * KiB;

/** The first span starts with the stream, and the others at a checkpoint. Windows are stored as zstd. */
const SPAN = struct('LE', {
  end: [0, 'u64'],
  at: [8, 'u64'],
  storedEnd: [16, 'u64'],
  windowAt: [24, 'u64'],
  windowStored: [32, 'u16'],
  windowSize: [34, 'u16'],
  crc: [36, 'u32'],
  bit: [40, 'u8'],
  zeros: [41, 'u8'],
});
type Span = RecordOf<typeof SPAN>;

export interface Deflated extends Expected {
  /** Tells it from the other streams in the same file. */
  name: string;
  stored: Disk;
  method: 'deflate' | 'gzip';
}

/** Decodes up to the next checkpoint that is due, or the end. Nothing if there is none within MAX_BLOCK. */
async function scanSpan(
  decoder: ShimDecoder,
  buffer: Buffer,
  tally: Tally,
  tools: PassTools,
): Promise<{ crc: number; zeros: boolean } | undefined> {
  const start = tally.size;
  const due =
    start + Math.min(LONGEST_SPAN, Math.max(SHORTEST_SPAN, Math.floor(start / SPANS_BEFORE_GROWTH)));
  for (let crc = 0, zeros = true; ;) {
    const bytes = buffer.subarray(0, await decoder.fill(buffer, due - tally.size));
    const allZeros = isZero(bytes);
    tally.add(bytes);
    tools.count(bytes.length, allZeros);
    [crc, zeros] = [crc32(bytes, crc), zeros && allZeros];
    if (!zeros && tally.size - start > MAX_BLOCK) return undefined;
    if (decoder.checkpoint || bytes.length < buffer.length) return { crc, zeros };
  }
}

/** The table of spans. It is empty if the stream has too few places for checkpoints. */
async function scan(deflated: Deflated, tools: PassTools, buffer: Buffer): Promise<Buffer> {
  const decoder = new ShimDecoder(deflated.method, tools.chunks, { note: tools.note });
  const [tally, table, packed] = [new Tally(deflated), new RecordList(SPAN), Buffer.alloc(WINDOW_ROOM)];
  let from: Checkpoint | undefined = { at: 0, bit: 0, window: Buffer.alloc(0) };
  try {
    for (let windowAt = 0, afterZeros = false; from; from = decoder.checkpoint) {
      const span = await scanSpan(decoder, buffer, tally, tools);
      if (!span || table.bytes.length === MAX_BLOCKS * SPAN.size) return Buffer.alloc(0);
      const [{ at, bit, window }, end] = [from, tally.size];
      if (span.zeros && afterZeros) SPAN.write(table.bytes, { end }, table.bytes.length - SPAN.size);
      else if (span.zeros) table.add({ end, zeros: 1 });
      else {
        const windowStored = nativeCodec!.transcode(METHOD.encodeZstd, window, packed);
        if (windowStored < 0) throw fromErrno(windowStored);
        await tools.write(packed.subarray(0, windowStored), windowAt);
        const storedEnd = decoder.checkpoint
          ? Math.min(decoder.checkpoint.at + 1, deflated.stored.size)
          : decoder.endOfStream;
        table.add({
          end,
          at,
          bit,
          storedEnd,
          windowAt,
          windowStored,
          windowSize: window.length,
          crc: span.crc,
        });
        windowAt += windowStored;
      }
      afterZeros = span.zeros;
    }
  } finally {
    await decoder.close();
  }
  tally.end();
  return table.bytes;
}

function indexOf({ method, stored: file }: Deflated, result: PassResult): BlockIndex {
  const spanOf = (number: number): Span => SPAN.read(result.table, number * SPAN.size);
  const ends = Float64Array.from(
    { length: result.table.length / SPAN.size },
    (_, number) => spanOf(number).end,
  );

  async function windowOf({ windowAt, windowStored, windowSize }: Span): Promise<Buffer> {
    const window = Buffer.allocUnsafe(windowSize);
    await zstd.decode(await readBytes(result.file, windowAt, windowStored, 'a checkpoint'), window);
    return window;
  }

  /** The pass found the stream sound, so damage means that the file or the checkpoints have changed since. */
  function decoderOf(number: number, span: Span, stored: Chunks): StreamDecoder {
    const decoder = new ShimDecoder(method, stored);
    let [left, crc, started] = [span.end - (ends[number - 1] ?? 0), 0, number === 0];
    async function fill(into: Buffer): Promise<number> {
      if (left === 0) return 0;
      if (!started) await decoder.resume({ bit: span.bit, window: await windowOf(span) });
      started = true;
      const wanted = into.subarray(0, left);
      if ((await decoder.fill(wanted)) < wanted.length) throw invalidData();
      [left, crc] = [left - wanted.length, crc32(wanted, crc)];
      if (left === 0 && crc !== span.crc) throw invalidData();
      return wanted.length;
    }
    const blame = async (error: unknown): Promise<never> => {
      // An error of the source names it.
      const ours = hasCode(error, 'EIO') && !(error as VdmountError).image;
      throw ours ? await result.discard() : error;
    };
    return { fill: (into) => fill(into).catch(blame), close: () => decoder.close() };
  }

  return {
    name: method,
    file,
    ends,
    block(number) {
      const span = spanOf(number);
      if (span.zeros) return undefined;
      const open = async (stored: Chunks): Promise<StreamDecoder> => decoderOf(number, span, stored);
      return { at: span.at, storedLength: span.storedEnd - span.at, open };
    },
    close: () => result.file.close(),
  };
}

/** Without the shim, or if a stream is one endless block, it is unpacked instead. */
export async function openDeflated(unpacking: Unpacking, deflated: Deflated): Promise<Disk> {
  if (!nativeCodec) return unpackOnce(unpacking, deflated);
  const { name, stored, size } = deflated;
  const run = (tools: PassTools): Promise<Buffer> =>
    withBuffer(2 * SHORTEST_SPAN, (buffer) => scan(deflated, tools, buffer));
  const result = await unpacking.resultOf({ name: `${name}, ${LAYOUT}`, stored, size, run });
  if (result.table.length > 0) return indexedDisk(unpacking, indexOf(deflated, result));
  await result.file.close();
  return unpackOnce(unpacking, deflated);
}
