// One file of an Android sparse image: chunks in the disk's order, each stored, filled with one word, or left out.
import { damaged, unsupported } from '../../base/error.js';
import { firstWhere } from '../../base/search.js';
import { struct, type RecordOf } from '../../base/struct.js';
import { KiB } from '../../base/units.js';
import { MappedDisk, type Run } from '../../disk/block-map.js';
import { crcInHex, type RangeChecksum } from '../../disk/checksums.js';
import { allData, type Disk } from '../../disk/disk.js';
import { pause, readBytes } from '../../disk/io.js';
import { salvageFor } from '../../disk/salvage.js';
import type { Opener } from '../format.js';

const HEADER = struct('LE', {
  magic: [0, 'u32'],
  version: [4, 'u16'],
  headerSize: [8, 'u16'],
  chunkHeaderSize: [10, 'u16'],
  blockSize: [12, 'u32'],
  blocks: [16, 'u32'],
  chunks: [20, 'u32'],
  crc: [24, 'u32'],
});
const CHUNK = struct('LE', { type: [0, 'u16'], blocks: [4, 'u32'], storedLength: [8, 'u32'] });
const [MAGIC, VERSION, WORD] = [0xed26ff3a, 1, 4];
const TYPE = { stored: 0xcac1, fill: 0xcac2, skipped: 0xcac3, crc: 0xcac4 };
const MAX_CHUNKS = 2 ** 20;
/** Chunks without data follow each other closely, so one read brings many headers. */
const WINDOW = 4 * KiB;

export interface SparseFile {
  disk: Disk;
  /** Before and after these, it leaves everything out. */
  start: number;
  end: number;
  checksums: RangeChecksum[];
}

interface Chunks {
  ends: number[];
  types: number[];
  /** Where the data lies, or the word that fills the chunk. */
  values: number[];
  /** The last one, which covers all of the disk before it. */
  crc?: RangeChecksum;
}

async function readChunks(file: Disk, header: RecordOf<typeof HEADER>): Promise<Chunks> {
  const { chunkHeaderSize, blockSize } = header;
  const chunks: Chunks = { ends: [], types: [], values: [] };
  let window: Buffer = Buffer.alloc(0);
  let [at, windowAt, end] = [header.headerSize, 0, 0];
  for (let number = 0; number < header.chunks; number++) {
    if (at + chunkHeaderSize + WORD > windowAt + window.length) {
      const length = Math.max(chunkHeaderSize, Math.min(chunkHeaderSize + WINDOW, file.size - at));
      [window, windowAt] = [await readBytes(file, at, length, 'a chunk'), at];
      await pause();
    }
    const { type, blocks, storedLength } = CHUNK.read(window, at - windowAt);
    const [dataAt, length] = [at + chunkHeaderSize, type === TYPE.crc ? 0 : blocks * blockSize];
    const expected = type === TYPE.stored ? length : type === TYPE.skipped ? 0 : WORD;
    if (!Object.values(TYPE).includes(type) || storedLength !== chunkHeaderSize + expected)
      throw damaged('the header of a chunk is damaged', { offset: at });
    if ((at += storedLength) > file.size) throw damaged('this Android sparse image is truncated');
    const value = type === TYPE.fill || type === TYPE.crc ? window.readUInt32LE(dataAt - windowAt) : dataAt;
    if (type === TYPE.crc) {
      const covered = [{ offset: 0, length: end }];
      chunks.crc = { name: 'chunks', algorithm: 'crc32', stored: crcInHex(value), ranges: () => covered };
    }
    if (length === 0) continue;
    chunks.ends.push((end += length));
    chunks.types.push(type);
    chunks.values.push(value);
  }
  if (end !== header.blocks * blockSize) throw damaged('its chunks do not add up to the size of the disk');
  if (at + WORD <= file.size && (await readBytes(file, at, WORD, 'the end')).readUInt32LE() === MAGIC)
    throw unsupported('this is several Android sparse images in one file: unpack it first, with simg2img');
  return chunks;
}

/** A disk that repeats a word. */
function filledWith(word: number, size: number): Disk {
  const twice = Buffer.alloc(2 * WORD);
  twice.writeUInt32LE(word, twice.writeUInt32LE(word));
  return {
    size,
    read: async (into, offset) => void into.fill(twice.subarray(offset % WORD).subarray(0, WORD)),
    extents: allData,
    close: async () => {},
  };
}

export async function isSparseFile(file: Disk): Promise<boolean> {
  return file.size >= WORD && (await readBytes(file, 0, WORD, 'the header')).readUInt32LE() === MAGIC;
}

export async function readSparseFile(opener: Opener, file: Disk): Promise<SparseFile> {
  const header = HEADER.read(await readBytes(file, 0, HEADER.size, 'the header'));
  const { magic, version, headerSize, chunkHeaderSize, blockSize } = header;
  const size = header.blocks * blockSize;
  if (magic !== MAGIC) throw damaged('this is not an Android sparse image');
  if (version !== VERSION) throw unsupported(`Android sparse images of version ${version} are not supported`);
  if (
    headerSize < HEADER.size ||
    chunkHeaderSize < CHUNK.size ||
    blockSize % WORD ||
    !Number.isSafeInteger(size)
  )
    throw damaged('the header of this Android sparse image is damaged');
  if (header.chunks > MAX_CHUNKS) throw unsupported(`it has more than ${MAX_CHUNKS} chunks`);
  const { ends, types, values, crc } = await readChunks(file, header);

  function locate(offset: number): Run {
    const index = firstWhere(ends.length, (each) => ends[each]! > offset);
    const [type, value, length] = [types[index], values[index]!, ends[index]! - offset];
    if (type === TYPE.stored)
      return { kind: 'stored', length, file, at: value + offset - (ends[index - 1] ?? 0) };
    if (type === TYPE.skipped) return { kind: 'parent', length };
    return value === 0
      ? { kind: 'zero', length }
      : { kind: 'stored', length, file: filledWith(value, size), at: offset };
  }

  const checksums = crc ? [crc] : [];
  if (header.crc !== 0) checksums.push({ name: 'disk', algorithm: 'crc32', stored: crcInHex(header.crc) });
  const isHeld = (type: number): boolean => type !== TYPE.skipped;
  return {
    disk: new MappedDisk({ label: opener.label, size, salvage: salvageFor(opener), locate }),
    start: ends[types.findIndex(isHeld) - 1] ?? 0,
    end: ends[types.findLastIndex(isHeld)] ?? 0,
    checksums,
  };
}
