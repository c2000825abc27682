// zstd without the shim. fzstd reads to the end of its input and allocates whatever window a frame
// asks for, so it is given one frame at a time, under a header of ours.
import { Decompress } from 'fzstd';
import { damaged } from '../base/error.js';

const MAGIC = 0xfd2fb528;
const SKIPPABLE_MAGIC = 0x184d2a50;
const SINGLE_SEGMENT = 0x20;
const HAS_CHECKSUM = 0x04;
const BLOCK_HEADER = 3;
const RUN_LENGTH_BLOCK = 1;
const SMALLEST_WINDOW_BITS = 10;
/** fzstd moves its whole window for each block. Encoders make blocks of up to 128 KiB. */
const MAX_BLOCKS = 1024;

function field(stored: Buffer, at: number, width: number): number {
  if (at + width > stored.length) throw damaged('its data is cut short');
  return stored.readUIntLE(at, width);
}

function headerLength(flags: number): number {
  const single = flags & SINGLE_SEGMENT ? 1 : 0;
  const [window, dictionary, size] = [1 - single, [0, 1, 2, 4][flags & 3]!, [single, 2, 4, 8][flags >> 6]!];
  return 5 + window + dictionary + size;
}

export function decodeZstd(stored: Buffer, into: Buffer): void {
  // No match can reach further back than the block is long.
  const header = Buffer.alloc(6);
  header.writeUInt32LE(MAGIC);
  header[5] = Math.max(0, Math.ceil(Math.log2(into.length)) - SMALLEST_WINDOW_BITS) << 3;

  let made = 0;
  const collect = (bytes: Uint8Array): void => {
    if (made + bytes.length > into.length) throw damaged(`it holds more than ${into.length} bytes`);
    into.set(bytes, made);
    made += bytes.length;
  };
  for (let at = 0, blocks = 0; made < into.length;) {
    const magic = field(stored, at, 4);
    if (magic >>> 4 === SKIPPABLE_MAGIC >>> 4) {
      at += 8 + field(stored, at + 4, 4);
      continue;
    }
    if (magic !== MAGIC) throw damaged('its data is wrong');
    const flags = field(stored, at + 4, 1);
    const start = (at += headerLength(flags));
    for (let last = 0; !last;) {
      if (++blocks > MAX_BLOCKS) throw damaged(`it is split into more than ${MAX_BLOCKS} parts`);
      const block = field(stored, at, BLOCK_HEADER);
      last = block & 1;
      at += BLOCK_HEADER + (((block >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : block >> 3);
    }
    if (at > stored.length) throw damaged('its data is cut short');
    new Decompress(collect).push(Buffer.concat([header, stored.subarray(start, at)]), true);
    if (flags & HAS_CHECKSUM) at += 4;
  }
}
