// Deflate has no index, but decoding can resume between any two of its blocks, given the 32 KiB before them.
// One pass keeps such checkpoints, and no data. The span from each to the next is then a block of an index.
import { crc32 } from '../crc32.js';
import { zstd } from '../block.js';
import type { Disk } from '../../disk/disk.js';
import { hasCode, type VdmountError } from '../../base/error.js';
import { readBytes } from '../../disk/io.js';
import { findSpans, SPAN, type Deflated, type Span } from './deflate-spans.js';
import { indexedDisk, type BlockIndex } from './indexed.js';
import { invalidData, type Chunks, type StreamDecoder } from './method.js';
import { ShimDecoder } from './shim-decoder.js';
import { inflateSpan } from './standalone-span.js';
import { unpackOnce } from './unpack-once.js';
import type { PassResult, PassTools, Unpacking } from './unpacking.js';

const LAYOUT = 'spans 1';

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

  async function decodeQuickly(span: Span, stored: Buffer, into: Buffer): Promise<boolean> {
    const window = span.plain ? await windowOf(span).catch(() => undefined) : undefined;
    return (
      window !== undefined &&
      (await inflateSpan(stored, { ...span, window }, into)) &&
      crc32(into) === span.crc
    );
  }

  return {
    name: method,
    file,
    ends,
    block(number) {
      const span = spanOf(number);
      if (span.zeros) return undefined;
      return {
        at: span.at,
        storedLength: span.storedEnd - span.at,
        open: async (stored) => decoderOf(number, span, stored),
        decodeQuickly: (stored, into) => decodeQuickly(span, stored, into),
      };
    },
    close: () => result.file.close(),
  };
}

/** A stream that is one endless block is unpacked instead. */
export async function openDeflated(unpacking: Unpacking, deflated: Deflated): Promise<Disk> {
  const { name, stored, size } = deflated;
  const run = (tools: PassTools): Promise<Buffer> => findSpans(deflated, tools);
  const result = await unpacking.resultOf({ name: `${name}, ${LAYOUT}`, stored, size, run });
  if (result.table.length > 0) return indexedDisk(unpacking, indexOf(deflated, result));
  await result.file.close();
  return unpackOnce(unpacking, deflated);
}
