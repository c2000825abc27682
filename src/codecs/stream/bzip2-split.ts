// Cuts bzip2 streams into their blocks, and makes each a stream of its own. A block starts at any bit, with a mark.
// Compressed data can spell that mark by chance, so a cut is right only if what it makes then decodes.
import { MiB } from '../../base/units.js';
import { Input } from './input.js';
import { nextMember } from './members.js';
import { cutShort, type Chunks, type StreamOptions } from './method.js';

const MARKS = { block: 0x314159265359n, end: 0x177245385090n };
const [MARK_BITS, CRC_BITS] = [48, 32];
const HEADER = 4;
/** The bytes that a mark and its CRC can touch. */
const MARK_SPAN = 11;
/** No encoder makes a block that is nearly as long. */
const LONGEST_BLOCK = 2 * MiB;
/** A mark covers five bytes wholly, and so one of the pairs that start this far apart. */
const STRIDE = 4;

/** Says that the stream must be decoded from its start, to learn whether it is sound. */
export class NotSplittable extends Error {}

/** The pairs of bytes that occur within a mark, at any of its shifts. */
const PAIRS = new Uint8Array(2 ** 16);
for (const mark of Object.values(MARKS))
  for (let shift = 0n; shift <= 32n; shift++) PAIRS[Number((mark >> shift) & 0xffffn)] = 1;

/** Up to 48 bits. Past the end they are zeros. */
function bitsAt(bytes: Buffer, bit: number, count: number): bigint {
  const word = Buffer.concat([bytes.subarray(bit >> 3, (bit >> 3) + 8)], 8).readBigUInt64BE();
  return BigInt.asUintN(count, word >> BigInt(64 - count - (bit & 7)));
}

function markAround(bytes: Buffer, at: number, from: number): number | undefined {
  const pair = bytes.readUInt16BE(at);
  for (let before = 32; before >= 0; before--) {
    for (const mark of Object.values(MARKS)) {
      const bit = at * 8 - before;
      if (Number((mark >> BigInt(32 - before)) & 0xffffn) !== pair || bit < from) continue;
      if (bitsAt(bytes, bit, MARK_BITS) === mark) return bit;
    }
  }
  return undefined;
}

function findMark(bytes: Buffer, from: number): number | undefined {
  for (let at = from >> 3; at + 1 < bytes.length; at += STRIDE) {
    if (PAIRS[(bytes[at]! << 8) | bytes[at + 1]!] === 0) continue;
    const bit = markAround(bytes, at, from);
    if (bit !== undefined) return bit;
  }
  return undefined;
}

/** The block that lies from bit `start` of the first byte to bit `end`, between a header and a trailer. */
function streamOf(header: Buffer, bytes: Buffer, start: number, end: number, crc: bigint): Buffer {
  const [whole, rest] = [(end - start) >> 3, (end - start) & 7];
  const stream = Buffer.allocUnsafe(HEADER + whole + MARK_SPAN);
  stream.set(header);
  const [from, to] = [bytes, stream].map((each) => new DataView(each.buffer, each.byteOffset, each.length));
  for (let at = 0; at < whole; at += 4)
    to!.setInt32(HEADER + at, (from!.getInt32(at) << start) | (bytes[at + 4]! >> (8 - start)));
  const trailer = (((bitsAt(bytes, end - rest, rest) << 48n) | MARKS.end) << 32n) | crc;
  stream.write(
    (trailer << BigInt(8 - rest)).toString(16).padStart(2 * MARK_SPAN, '0'),
    HEADER + whole,
    'hex',
  );
  return stream;
}

/** The input from its place on, up to and with the next mark after bit `from`, and that mark's CRC. */
async function peekToMark(input: Input, from: number): Promise<{ bytes: Buffer; mark: number }> {
  for (let wanted = 1; wanted <= LONGEST_BLOCK;) {
    const bytes = await input.peek(wanted);
    const mark = findMark(bytes, from);
    if (mark !== undefined && mark + MARK_BITS + CRC_BITS <= bytes.length * 8) return { bytes, mark };
    if (bytes.length < wanted) throw cutShort();
    [wanted, from] = [bytes.length + 1, mark ?? Math.max(from, (bytes.length - MARK_SPAN) * 8)];
  }
  throw new NotSplittable();
}

async function* blocksOfStream(input: Input): AsyncIterable<Buffer> {
  const header = await input.take(HEADER);
  let { bytes, mark: start } = await peekToMark(input, 0);
  if (start !== 0 || !/^BZh[1-9]$/.test(header.toString('latin1'))) throw new NotSplittable();
  let combined = 0;
  while (bitsAt(bytes, start, MARK_BITS) === MARKS.block) {
    const crc = bitsAt(bytes, start + MARK_BITS, CRC_BITS);
    combined = ((combined << 1) | (combined >>> 31)) ^ Number(crc);
    const next = await peekToMark(input, start + MARK_BITS + CRC_BITS);
    yield streamOf(header, next.bytes, start, next.mark, crc);
    input.skip(next.mark >> 3);
    [bytes, start] = [next.bytes.subarray(next.mark >> 3), next.mark & 7];
  }
  if (Number(bitsAt(bytes, start + MARK_BITS, CRC_BITS)) !== combined >>> 0) throw new NotSplittable();
  input.skip(Math.ceil((start + MARK_BITS + CRC_BITS) / 8));
}

export async function* splitBzip2(stored: Chunks, options: StreamOptions): AsyncIterable<Buffer> {
  const input = new Input(stored);
  try {
    do yield* blocksOfStream(input);
    while (await nextMember('bzip2', input, options));
  } finally {
    await input.close();
  }
}
