// A stream that can only be read from its start is unpacked into a sparse file, which later mounts use again.
// Each piece has a sector of checksums before it, one for each of its sectors, so that every read can be checked.
// The table is the size, then a record for each piece.
import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { MappedDisk, type Run } from '../../disk/block-map.js';
import { isZero, withBuffer } from '../../disk/buffers.js';
import { allData, type Disk } from '../../disk/disk.js';
import { joinAll, readPadded } from '../../disk/io.js';
import { OWN_SECTOR } from '../../disk/sector-cipher.js';
import { writeSparse } from '../../disk/sparse.js';
import { struct } from '../../base/struct.js';
import { alignDown, alignUp, KiB, MiB } from '../../base/units.js';
import { nativeCipher } from '../../native/cipher.js';
import { chunksOf } from './input.js';
import { decodersFor, sectionsOf, type Section } from './lzma2-sections.js';
import { ScatteredTally } from './scattered-tally.js';
import { Tally, type Expected } from './expected.js';
import { FILTER, type Chunks, type Method, type StreamOptions } from './method.js';
import { decodeStream } from './stream.js';
import { RecordList } from './record-list.js';
import type { Pass, PassResult, PassTools, Unpacking } from './unpacking.js';

const LAYOUT = 'sparse 2';
const PIECE = MiB;
/** So little is encrypted on this thread. On the pool it would wait behind the decoders, which would then wait for it. */
const WRITE = 256 * KiB;
const SUM = 4;
const SUMS = (PIECE / OWN_SECTOR) * SUM;
const HEAD = struct('LE', { size: [0, 'u64'] });
/** `crc` is 0 for a piece of zeros, and otherwise the CRC-32 of its checksums, or 1 if that is 0. */
const RECORD = struct('LE', { crc: [0, 'u32'] });

const sumsAt = (piece: number): number => piece * (OWN_SECTOR + PIECE);
const dataAt = (piece: number): number => sumsAt(piece) + OWN_SECTOR;

/** The checksums of 4 GiB of data, for all files together. */
const checkedSums = new LRUCache<string, Buffer>({ max: 4096 });
let filesOpened = 0;

export interface Packed extends Expected, Pick<Pass, 'stored' | 'likelySize'>, Pick<StreamOptions, 'alone'> {
  /** Tells it from the other streams in the same file. */
  name: string;
  /** Set if scattered reads of the stored bytes cost little. */
  isLocal?: boolean;
  /** Or a function that decodes the stored bytes, and throws if they are damaged. */
  method: Method | ((stored: Chunks) => AsyncIterable<Buffer>);
}

/** Whole pieces but for the last, however the chunks fall. */
async function eachPiece(
  chunks: AsyncIterable<Buffer>,
  use: (piece: Buffer) => Promise<void>,
): Promise<void> {
  await withBuffer(PIECE, async (gathered) => {
    let filled = 0;
    for await (const chunk of chunks) {
      if (filled === 0 && chunk.length === PIECE) await use(chunk);
      else {
        for (let at = 0; at < chunk.length;) {
          const length = chunk.copy(gathered, filled, at);
          at += length;
          filled = (filled + length) % PIECE;
          if (filled === 0) await use(gathered);
        }
      }
    }
    if (filled > 0) await use(gathered.subarray(0, filled));
  });
}

/** Returns the piece's `crc`. A short piece counts as filled up with zeros to a whole sector. */
async function writePiece(tools: PassTools, piece: Buffer, number: number): Promise<number> {
  const sums = Buffer.alloc(OWN_SECTOR);
  const sectors =
    piece.length % OWN_SECTOR ? Buffer.concat([piece], alignUp(piece.length, OWN_SECTOR)) : piece;
  nativeCipher.checksumSectors(sectors, OWN_SECTOR, sums);
  await tools.write(sums, sumsAt(number));
  const target = { write: (bytes: Buffer, at: number) => tools.write(bytes, dataAt(number) + at) };
  for (let at = 0; at < sectors.length; at += WRITE)
    await writeSparse(target, sectors.subarray(at, at + WRITE), at);
  return crc32(sums.subarray(0, SUMS)) || 1;
}

/** Returns the piece's `crc`. */
async function keepPiece(tools: PassTools, piece: Buffer, number: number): Promise<number> {
  const zeros = isZero(piece);
  tools.count(piece.length, zeros);
  return zeros ? 0 : writePiece(tools, piece, number);
}

async function* decoded(
  { method, stored, alone }: Packed,
  { chunks, note }: PassTools,
): AsyncIterable<Buffer> {
  if (typeof method === 'function') yield* method(chunks);
  else if (method !== 'bzip2') yield* decodeStream(method, chunks, { note, alone });
  else yield* (await import('./bzip2-parallel.js')).decodeBzip2(stored, chunks, { note, alone });
}

async function unpackInOrder(packed: Packed, tools: PassTools): Promise<Buffer> {
  const [tally, table] = [new Tally(packed), new RecordList(RECORD, HEAD.size)];
  await eachPiece(decoded(packed, tools), async (piece) => {
    const number = tally.size / PIECE;
    tally.add(piece);
    table.add({ crc: await keepPiece(tools, piece, number) });
  });
  tally.end();
  return HEAD.write(table.bytes, { size: tally.size });
}

async function unpackSections(packed: Packed, tools: PassTools, waiting: Section[]): Promise<Buffer> {
  const size = waiting.reduce((sum, { method }) => sum + method.size, 0);
  const table = Buffer.alloc(HEAD.size + Math.ceil(size / PIECE) * RECORD.size);
  const tally = new ScatteredTally({ ...packed, size });
  let failure: unknown;
  async function work(): Promise<void> {
    for (let section; !failure && (section = waiting.shift());) {
      let number = section.offset / PIECE;
      await eachPiece(decodeStream(section.method, chunksOf(section.stored)), async (piece) => {
        if (failure) throw failure;
        tally.add(piece, number * PIECE);
        RECORD.write(
          table,
          { crc: await keepPiece(tools, piece, number) },
          HEAD.size + number++ * RECORD.size,
        );
      }).catch((error: unknown) => (failure ??= error));
    }
  }
  await joinAll(Array.from({ length: decodersFor(waiting[0]!.method) }, work));
  if (failure) throw failure;
  tally.end();
  return HEAD.write(table, { size });
}

async function unpack(packed: Packed, tools: PassTools): Promise<Buffer> {
  const { method, stored, isLocal } = packed;
  const isLzma2 = typeof method === 'object' && method.filters[0]!.id === FILTER.lzma2;
  const sections = isLzma2 && isLocal ? await sectionsOf(stored, method, PIECE) : undefined;
  return sections ? unpackSections(packed, tools, sections) : unpackInOrder(packed, tools);
}

function unpackedDisk(label: string, { file, table, discard }: PassResult): Disk {
  const { size } = HEAD.read(table);
  const crcOf = (number: number): number => table.readUInt32LE(HEAD.size + number * RECORD.size);
  const id = filesOpened++;

  async function loadSums(number: number): Promise<Buffer> {
    const sums = Buffer.allocUnsafeSlow(SUMS);
    await readPadded(file, sums, sumsAt(number));
    if ((crc32(sums) || 1) !== crcOf(number)) throw await discard();
    checkedSums.set(`${id} ${number}`, sums);
    return sums;
  }

  /** `skip` bytes into the piece. */
  async function readSectors(into: Buffer, number: number, skip: number): Promise<void> {
    const sums = checkedSums.get(`${id} ${number}`) ?? (await loadSums(number));
    await readPadded(file, into, dataAt(number) + skip);
    const [found, first] = [Buffer.allocUnsafe((into.length / OWN_SECTOR) * SUM), (skip / OWN_SECTOR) * SUM];
    nativeCipher.checksumSectors(into, OWN_SECTOR, found);
    if (found.compare(sums, first, first + found.length) !== 0) throw await discard();
  }

  function readInPiece(into: Buffer, number: number, skip: number): Promise<void> {
    const [start, end] = [alignDown(skip, OWN_SECTOR), alignUp(skip + into.length, OWN_SECTOR)];
    if (end - start === into.length) return readSectors(into, number, start);
    return withBuffer(end - start, async (sectors) => {
      await readSectors(sectors, number, start);
      sectors.copy(into, 0, skip - start);
    });
  }

  function read(into: Buffer, offset: number): Promise<void> {
    const reads = [];
    for (let done = 0; done < into.length;) {
      const [number, skip] = [Math.floor((offset + done) / PIECE), (offset + done) % PIECE];
      const part = into.subarray(done, done + PIECE - skip);
      reads.push(readInPiece(part, number, skip));
      done += part.length;
    }
    return joinAll(reads);
  }

  const data: Disk = { size, read, extents: allData, close: async () => {} };
  function locate(offset: number): Run {
    const length = PIECE - (offset % PIECE);
    if (crcOf(Math.floor(offset / PIECE)) === 0) return { kind: 'zero', length };
    return { kind: 'stored', length, file: data, at: offset };
  }
  return new MappedDisk({ label, size, locate, close: () => file.close() });
}

export async function unpackOnce(unpacking: Unpacking, packed: Packed): Promise<Disk> {
  const { name, stored, size, likelySize } = packed;
  const run = (tools: PassTools): Promise<Buffer> => unpack(packed, tools);
  const result = await unpacking.resultOf({
    name: `${name}${packed.alone ? ' alone' : ''}, ${LAYOUT}`,
    stored,
    unpacks: true,
    size,
    likelySize,
    run,
  });
  return unpackedDisk(unpacking.label, result);
}
