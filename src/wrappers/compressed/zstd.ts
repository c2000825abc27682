// zstd. In its seekable format, a skippable frame at the end lists the sizes of all the other frames.
import { MAX_BLOCKS, sizeOfBlock, type BlockIndex } from '../../codecs/stream/indexed.js';
import { Input } from '../../codecs/stream/input.js';
import type { Chunks } from '../../codecs/stream/method.js';
import { openDecoder } from '../../codecs/stream/stream.js';
import type { Disk } from '../../disk/disk.js';
import { paddedBytes, readBytes } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { METHOD, nativeCodec } from '../../native/codec.js';
import type { InnerFile, WrapperOpener } from '../wrapper.js';
import { inPlace, unpacked } from './inner-file.js';

const FRAME = struct('LE', { magic: [0, 'u32'], flags: [4, 'u8'] });
const [FRAME_MAGIC, FRAME_HAS_CHECKSUM, SINGLE_SEGMENT] = [0xfd2fb528, 0x04, 0x20];
const LONGEST_FRAME_HEADER = 18;

const TABLE_HEADER = struct('LE', { magic: [0, 'u32'], length: [4, 'u32'] });
/** A checksum follows, if the footer says so. */
const ENTRY = struct('LE', { storedLength: [0, 'u32'], size: [4, 'u32'] });
const TABLE_FOOTER = struct('LE', { count: [0, 'u32'], flags: [4, 'u8'], magic: [5, 'u32'] });
const [TABLE_MAGIC, SEEKABLE_MAGIC, TABLE_HAS_CHECKSUMS, RESERVED_FLAGS] = [
  0x184d2a5e, 0x8f92eab1, 0x80, 0x7c,
];
const CHECKSUM_SIZE = 4;
const MOST_ODD_FRAMES = 16;
const LONGEST_EMPTY_FRAME = 32;

/** The table's checksum is the one that a frame may end with, so a frame that lacks it is given it. */
async function* withChecksum(frame: Chunks, checksum: Buffer): AsyncIterable<Buffer> {
  const input = new Input(frame);
  try {
    const { magic, flags } = FRAME.read(await input.peek(FRAME.size));
    input.skip(FRAME.size);
    yield FRAME.write(Buffer.alloc(FRAME.size), { magic, flags: flags | FRAME_HAS_CHECKSUM });
    for (let bytes; (bytes = await input.peek()).length > 0; input.skip(bytes.length)) yield bytes;
    if (!(flags & FRAME_HAS_CHECKSUM)) yield checksum;
  } finally {
    await input.close();
  }
}

async function joined(chunks: Chunks): Promise<Buffer> {
  const all = [];
  for await (const chunk of chunks) all.push(chunk);
  return Buffer.concat(all);
}

/** Nothing unless there is a table, and it accounts for the whole file. */
async function readSeekTable(file: Disk): Promise<BlockIndex | undefined> {
  if (file.size < TABLE_FOOTER.size) return undefined;
  const footerAt = file.size - TABLE_FOOTER.size;
  const { count, flags, magic } = TABLE_FOOTER.read(
    await readBytes(file, footerAt, TABLE_FOOTER.size, 'the end'),
  );
  const stride = ENTRY.size + (flags & TABLE_HAS_CHECKSUMS ? CHECKSUM_SIZE : 0);
  const tableAt = footerAt - count * stride - TABLE_HEADER.size;
  if (magic !== SEEKABLE_MAGIC || flags & RESERVED_FLAGS || count > MAX_BLOCKS || tableAt < 0)
    return undefined;
  const table = await readBytes(file, tableAt, footerAt - tableAt, 'the seek table');
  const entryAt = (number: number): number => TABLE_HEADER.size + number * stride;
  const [ends, starts] = [new Float64Array(count), new Float64Array(count + 1)];
  for (let number = 0; number < count; number++) {
    const { storedLength, size } = ENTRY.read(table, entryAt(number));
    // It would never be decoded, so nothing would show that the table is wrong about it.
    if (size === 0 && storedLength > LONGEST_EMPTY_FRAME) return undefined;
    ends[number] = (ends[number - 1] ?? 0) + size;
    starts[number + 1] = starts[number]! + storedLength;
  }
  if (TABLE_HEADER.read(table).magic !== TABLE_MAGIC || starts[count] !== tableAt) return undefined;
  return {
    name: 'zstd',
    file,
    ends,
    block(number) {
      const checksum = table.subarray(entryAt(number) + ENTRY.size, entryAt(number + 1));
      const framed = (stored: Chunks): Chunks =>
        checksum.length > 0 ? withChecksum(stored, checksum) : stored;
      return {
        at: starts[number]!,
        storedLength: starts[number + 1]! - starts[number]!,
        open: (stored) => openDecoder('zstd', framed(stored), { single: true }),
        async decodeQuickly(stored, into) {
          const frame = checksum.length > 0 ? await joined(framed([stored])) : stored;
          const [made] = await nativeCodec.transcodeBatch([METHOD.decodeZstd, frame, into]);
          return made === into.length;
        },
      };
    },
  };
}

/** What the first frame says that it holds, if it says. */
async function statedSize(file: Disk): Promise<number | undefined> {
  const header = await paddedBytes(file, 0, LONGEST_FRAME_HEADER);
  const { magic, flags } = FRAME.read(header);
  const single = flags & SINGLE_SEGMENT ? 1 : 0;
  const [at, width] = [FRAME.size + 1 - single + [0, 1, 2, 4][flags & 3]!, [single, 2, 4, 8][flags >> 6]!];
  if (magic !== FRAME_MAGIC || width === 0) return undefined;
  return width === 8
    ? Number(header.readBigUInt64LE(at))
    : header.readUIntLE(at, width) + (width === 2 ? 256 : 0);
}

/**
 * The table has no checksum, and one wrong size would shift every frame after it. Frames mostly have one size,
 * so the few that do not are read now, which shows whether the table is right about them.
 */
async function checkOddFrames(index: BlockIndex, disk: Disk): Promise<void> {
  const sizes = Uint32Array.from(index.ends.subarray(0, -1), (_, number) => sizeOfBlock(index, number));
  const usual = sizes.length > 2 ? sizes.toSorted()[sizes.length >> 1] : undefined;
  const odd = [];
  for (let number = 0; number < sizes.length && odd.length <= MOST_ODD_FRAMES; number++)
    if (sizes[number] && sizes[number] !== usual) odd.push(number);
  if (odd.length > MOST_ODD_FRAMES) return;
  for (const number of odd) await readBytes(disk, index.ends[number]! - 1, 1, 'a frame');
}

export async function unwrap(opener: WrapperOpener): Promise<InnerFile> {
  const index = await readSeekTable(opener.file);
  const inner = index && inPlace(opener, 'zstd', index);
  if (inner) {
    await checkOddFrames(index, inner.file).catch((error: unknown) =>
      inner.file.close().then(() => Promise.reject(error)),
    );
    return inner;
  }
  // The first frame may be one of many.
  const stated = index?.ends.at(-1) ?? (await statedSize(opener.file)) ?? 0;
  return unpacked(opener, 'zstd', { likelySize: stated > opener.file.size / 2 ? stated : undefined });
}
