// An xz file is one or more streams: a header, blocks, an index of their sizes, a footer, and maybe zeros.
// They are found from the end. To decode one block, it is framed as a stream of its own, so that any xz
// decoder checks it against both its checksum and the index.
import { crc32 } from 'node:zlib';
import { MAX_BLOCKS, sizeOfBlock, type BlockIndex } from '../../codecs/stream/indexed.js';
import type { Chunks } from '../../codecs/stream/method.js';
import { openDecoder } from '../../codecs/stream/stream.js';
import type { Disk } from '../../disk/disk.js';
import { damaged } from '../../base/error.js';
import { pause, readBytes } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { alignUp, KiB, MiB } from '../../base/units.js';

const HEADER = struct('LE', { magic: [0, 6], flags: [6, 'u16'], crc: [8, 'u32'] });
/** `indexWords` is the index's length in units of ALIGNMENT, less one. */
const FOOTER = struct('LE', { crc: [0, 'u32'], indexWords: [4, 'u32'], flags: [8, 'u16'], magic: [10, 2] });
const [HEADER_MAGIC, FOOTER_MAGIC] = [Buffer.from('\xfd7zXZ\0', 'latin1'), Buffer.from('YZ')];
const ALIGNMENT = 4;
const CRC_SIZE = 4;
/** Seven bits a byte. The format allows a ninth, for numbers that no file reaches. */
const LONGEST_NUMBER = 8;
const MAX_INDEX = 32 * MiB;
const MAX_STREAMS = 65_536;
const MAX_PADDING = 16 * MiB;

interface Stream {
  start: number;
  flags: number;
  /** For each block, its stored length without padding, then its decoded size. */
  records: Float64Array;
}

function headerOf(flags: number): Buffer {
  const header = HEADER.write(Buffer.alloc(HEADER.size), { magic: HEADER_MAGIC, flags });
  return HEADER.write(header, {
    crc: crc32(header.subarray(HEADER.offsetOf('flags'), HEADER.offsetOf('crc'))),
  });
}

function footerOf(flags: number, indexWords: number): Buffer {
  const footer = FOOTER.write(Buffer.alloc(FOOTER.size), { indexWords, flags, magic: FOOTER_MAGIC });
  return FOOTER.write(footer, { crc: crc32(footer.subarray(CRC_SIZE, FOOTER.offsetOf('magic'))) });
}

function encodeNumber(value: number): number[] {
  return value < 0x80 ? [value] : [0x80 + (value % 0x80), ...encodeNumber(Math.floor(value / 0x80))];
}

async function* asStream(
  block: Chunks,
  flags: number,
  storedLength: number,
  size: number,
): AsyncIterable<Buffer> {
  const records = Buffer.from([0, 1, ...encodeNumber(storedLength), ...encodeNumber(size)]);
  const length = alignUp(records.length, ALIGNMENT);
  const index = Buffer.concat([records], length + CRC_SIZE);
  index.writeUInt32LE(crc32(index.subarray(0, length)), length);
  yield headerOf(flags);
  yield* block;
  yield Buffer.concat([index, footerOf(flags, length / ALIGNMENT)]);
}

/** Nothing if it lists more blocks than an index may have. */
function parseIndex(index: Buffer): Float64Array | undefined {
  const end = index.length - CRC_SIZE;
  const bad = (): Error => damaged('its xz index is damaged');
  if (index[0] !== 0 || crc32(index.subarray(0, end)) !== index.readUInt32LE(end)) throw bad();
  let at = 1;
  function next(): number {
    for (let value = 0, place = 0; place < LONGEST_NUMBER && at < end; place++) {
      const byte = index[at++]!;
      value += (byte % 0x80) * 0x80 ** place;
      if (byte < 0x80) return value;
    }
    throw bad();
  }
  const count = next();
  if (2 * count > end) throw bad();
  if (count > MAX_BLOCKS) return undefined;
  const records = Float64Array.from({ length: 2 * count }, next);
  if (alignUp(at, ALIGNMENT) !== end) throw bad();
  return records;
}

async function beforePadding(file: Disk, end: number): Promise<number> {
  for (let at = end, step = FOOTER.size; at > 0 && end - at <= MAX_PADDING; at -= step, step = 64 * KiB) {
    const start = Math.max(0, at - step);
    const last = (await readBytes(file, start, at - start, 'the xz footer')).findLastIndex(Boolean);
    if (last >= 0) return start + last + 1;
  }
  return 0;
}

/** The stream that ends at `limit`, but for padding. Nothing if its index is too large to hold. */
async function streamBefore(file: Disk, limit: number): Promise<Stream | undefined> {
  const footerAt = (await beforePadding(file, limit)) - FOOTER.size;
  const footer = await readBytes(file, Math.max(0, footerAt), FOOTER.size, 'the xz footer');
  const { flags, indexWords } = FOOTER.read(footer);
  const indexAt = footerAt - (indexWords + 1) * ALIGNMENT;
  if (footerAt % ALIGNMENT !== 0 || indexAt < HEADER.size || !footer.equals(footerOf(flags, indexWords)))
    throw damaged('it does not end as an xz file does, so it is cut short or damaged');
  if (footerAt - indexAt > MAX_INDEX) return undefined;
  const records = parseIndex(await readBytes(file, indexAt, footerAt - indexAt, 'the xz index'));
  if (!records) return undefined;
  let start = indexAt - HEADER.size;
  for (let at = 0; at < records.length; at += 2) start -= alignUp(records[at]!, ALIGNMENT);
  if (start < 0 || !(await readBytes(file, start, HEADER.size, 'the xz header')).equals(headerOf(flags)))
    throw damaged('its xz index does not lead to a header, so a part is missing or damaged');
  return { start, flags, records };
}

function indexOf(file: Disk, streams: Stream[], count: number): BlockIndex {
  const [ends, starts, lengths] = [new Float64Array(count), new Float64Array(count), new Float64Array(count)];
  const flags = new Uint16Array(count);
  let [number, end] = [0, 0];
  for (const stream of streams) {
    for (
      let record = 0, at = stream.start + HEADER.size;
      record < stream.records.length;
      record += 2, number++
    ) {
      [starts[number], lengths[number], flags[number]] = [at, stream.records[record]!, stream.flags];
      ends[number] = end += stream.records[record + 1]!;
      at += alignUp(lengths[number]!, ALIGNMENT);
    }
  }
  if (!Number.isSafeInteger(end)) throw damaged('its xz index gives an impossibly large size');
  return {
    name: 'xz',
    file,
    ends,
    block: (number) => ({
      at: starts[number]!,
      storedLength: alignUp(lengths[number]!, ALIGNMENT),
      open(stored) {
        const stream = asStream(stored, flags[number]!, lengths[number]!, sizeOfBlock({ ends }, number));
        return openDecoder('xz', stream, { single: true });
      },
    }),
  };
}

/** Nothing if there are more streams or blocks than an index may have. */
export async function readXzIndex(file: Disk, signal: AbortSignal): Promise<BlockIndex | undefined> {
  const streams: Stream[] = [];
  let count = 0;
  for (let limit = file.size; limit > 0; limit = streams.at(-1)!.start) {
    await pause(signal);
    const stream = await streamBefore(file, limit);
    if (!stream || streams.push(stream) > MAX_STREAMS || (count += stream.records.length / 2) > MAX_BLOCKS)
      return undefined;
  }
  return indexOf(file, streams.reverse(), count);
}
