// libdeflate decodes a third faster than Node's zlib, but only whole streams. So a span between two checkpoints is made into
// one: its window as a stored block, empty blocks up to the bit at which it starts, the span, and an empty last block.
import { METHOD, nativeCodec } from '../../native/codec.js';
import { withBuffer } from '../../disk/buffers.js';

/** Values and their widths in bits. RFC 1951 gives their meaning. */
type Fields = (readonly [value: number, width: number])[];

/** Each block starts with whether it is the last, and its type. */
const storedBlock = (length: number): Fields => [
  [0, 8],
  [length, 16],
  [~length, 16],
];
const EMPTY_BLOCK: Fields = [
  [0, 1],
  [1, 2],
  [0, 7],
];
const EMPTY_LAST_BLOCK: Fields = [
  [1, 1],
  [1, 2],
  [0, 7],
];
/** Only a block with its own codes can have an odd length. This one takes 93 bits. */
// prettier-ignore
const ODD_EMPTY_BLOCK: Fields = [
  [0, 1], [2, 2],
  // 257 literal and length codes, 1 distance code, and 19 code length codes, of which 18 and 1 have one bit.
  [0, 5], [0, 5], [15, 4],
  ...Array.from({ length: 19 }, (_, place) => [place === 2 || place === 17 ? 1 : 0, 3] as const),
  // 138 and 118 literals are unused. The end of the block has one bit, and so has the distance.
  [1, 1], [127, 7], [1, 1], [107, 7], [0, 1], [0, 1],
  // The end of the block.
  [0, 1],
];
const ROOM_FOR_BLOCKS = 32;

const widthOf = (fields: Fields): number => fields.reduce((sum, [, width]) => sum + width, 0);

/** Leaves the other bits of `bytes` as they are. */
function writeBits(bytes: Buffer, bit: number, fields: Fields): void {
  for (const [value, width] of fields) {
    for (let place = 0; place < width; place++, bit++) {
      const [at, mask] = [bit >> 3, 1 << (bit & 7)];
      bytes[at] = (value >> place) & 1 ? bytes[at]! | mask : bytes[at]! & ~mask;
    }
  }
}

/** Empty blocks that end `bit` bits into a byte. */
function paddingTo(bit: number): Fields {
  const fields = bit % 2 ? [...ODD_EMPTY_BLOCK] : [];
  while (widthOf(fields) % 8 !== bit) fields.push(...EMPTY_BLOCK);
  return fields;
}

export interface SpanBits {
  window: Buffer;
  /** Where it starts in its first stored byte, and where the next starts in its last. */
  bit: number;
  endBit: number;
}

/** Returns whether the span filled `into`. It must lie within one deflate stream. */
export function inflateSpan(
  stored: Buffer,
  { window, bit, endBit }: SpanBits,
  into: Buffer,
): Promise<boolean> {
  const [header, padding] = [storedBlock(window.length), paddingTo(bit)];
  const paddingAt = widthOf(header) / 8 + window.length;
  const spanAt = paddingAt + (widthOf(padding) >> 3);
  return withBuffer(spanAt + stored.length + ROOM_FOR_BLOCKS, (stream) => {
    writeBits(stream, 0, header);
    window.copy(stream, paddingAt - window.length);
    stored.copy(stream, spanAt);
    writeBits(stream, 8 * paddingAt, padding);
    writeBits(stream, 8 * (spanAt + stored.length - 1) + endBit, EMPTY_LAST_BLOCK);
    return withBuffer(window.length + into.length, async (decoded) => {
      const [made] = await nativeCodec.transcodeBatch([METHOD.decodeDeflate, stream, decoded]);
      return made === decoded.length && decoded.copy(into, 0, window.length) === into.length;
    });
  });
}
