// The frames of an LZ4 file, and the legacy frames of `lz4 -l`. The library decodes the blocks in them.
import { damaged, unsupported } from '../../base/error.js';
import { KiB, MiB } from '../../base/units.js';
import { withBuffer } from '../../disk/buffers.js';
import { Xxh32 } from '../xxh32.js';
import { Input } from './input.js';
import { skipZeros } from './members.js';
import { invalidData, type Chunks } from './method.js';

const MAGIC = { frame: 0x184d2204, legacy: 0x184c2102, skippable: 0x184d2a50 };
const FLAG = { dictionary: 0x01, checksum: 0x04, size: 0x08, blockChecksums: 0x10, independent: 0x20 };
const [VERSION_BITS, VERSION] = [0xc2, 0x40];
const STORED_BLOCK = 0x80000000;
const WINDOW = 64 * KiB;
const LEGACY_BLOCK = 8 * MiB;
/** No block is stored longer, so a number above this is the magic of the next frame. */
const LONGEST_LEGACY_BLOCK = LEGACY_BLOCK + 64 * KiB;
const WORD = 4;

const takeWord = async (input: Input): Promise<number> => (await input.take(WORD)).readUInt32LE();

/** The library wants the most that a block may hold in front of it. */
async function takeBlock(
  input: Input,
  length: number,
  { most, flags, window }: { most: number; flags: number; window?: Buffer },
  isStored = false,
): Promise<Buffer> {
  const { uncompressSync } = await import('lz4-napi').catch(() => {
    throw unsupported(
      'it needs the npm package lz4-napi, which does not load here: unpack it first, with unlz4',
    );
  });
  return withBuffer(WORD + length, async (prefixed) => {
    const stored = await input.takeInto(prefixed.subarray(prefixed.writeUInt32LE(most)));
    if (flags & FLAG.blockChecksums && (await takeWord(input)) !== new Xxh32().update(stored).digest())
      throw invalidData();
    try {
      return isStored ? Buffer.from(stored) : uncompressSync(prefixed, window);
    } catch {
      throw invalidData();
    }
  });
}

async function* frame(input: Input): AsyncIterable<Buffer> {
  const start = await input.take(2);
  const [flags = 0, sizeCode = 0] = start;
  if ((flags & VERSION_BITS) !== VERSION || sizeCode & 0x8f || sizeCode < 0x40) throw invalidData();
  if (flags & FLAG.dictionary)
    throw unsupported('its LZ4 data needs a dictionary: unpack it first, with unlz4 -D');
  const size = await input.take(flags & FLAG.size ? 8 : 0);
  const [check] = await input.take(1);
  if (check !== ((new Xxh32().update(start).update(size).digest() >> 8) & 0xff)) throw invalidData();

  const [most, hash] = [4 ** (4 + (sizeCode >> 4)), new Xxh32()];
  let window: Buffer | undefined;
  let made = 0;
  for (let word; (word = await takeWord(input)) !== 0;) {
    const length = word % STORED_BLOCK;
    if (length > most) throw invalidData();
    const block = await takeBlock(input, length, { most, flags, window }, word >= STORED_BLOCK);
    if (flags & FLAG.checksum) hash.update(block);
    if (!(flags & FLAG.independent))
      window = (window && block.length < WINDOW ? Buffer.concat([window, block]) : block).subarray(-WINDOW);
    made += block.length;
    yield block;
  }
  if (size.length > 0 && size.readBigUInt64LE() !== BigInt(made)) throw invalidData();
  if (flags & FLAG.checksum && (await takeWord(input)) !== hash.digest()) throw invalidData();
}

/** It has no end mark and no checksum, but only its last block may be short. */
async function* legacyFrame(input: Input): AsyncIterable<Buffer> {
  for (
    let made = LEGACY_BLOCK, next;
    made === LEGACY_BLOCK && (next = await input.peek(WORD)).length >= WORD;
  ) {
    const length = next.readUInt32LE();
    if (length === 0 || length > LONGEST_LEGACY_BLOCK) return;
    input.skip(WORD);
    const block = await takeBlock(input, length, { most: LEGACY_BLOCK, flags: 0 });
    made = block.length;
    yield block;
  }
}

export async function* decodeLz4(stored: Chunks): AsyncIterable<Buffer> {
  const input = new Input(stored);
  try {
    do {
      const magic = await takeWord(input);
      if (magic === MAGIC.frame) yield* frame(input);
      else if (magic === MAGIC.legacy) yield* legacyFrame(input);
      else if (magic >>> 4 === MAGIC.skippable >>> 4) await input.pass(await takeWord(input));
      else throw damaged('a part of it is not LZ4 data');
    } while (await skipZeros(input));
  } finally {
    await input.close();
  }
}
