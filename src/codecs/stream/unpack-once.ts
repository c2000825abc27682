// A stream that can only be read from its start is unpacked into a sparse file, which later mounts use again.
// The table is the size, then a record for each piece. A piece is checked when it is first read.
import { crc32 } from 'node:zlib';
import { MappedDisk, type Run } from '../../disk/block-map.js';
import { isZero, withBuffer } from '../../disk/buffers.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll, readPadded } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { KiB, MiB } from '../../base/units.js';
import { Tally, type Expected } from './expected.js';
import type { Chunks, Method } from './method.js';
import { decodeStream } from './stream.js';
import { RecordList } from './record-list.js';
import type { Pass, PassResult, PassTools, Unpacking } from './unpacking.js';

const LAYOUT = 'sparse 1';
const PIECE = MiB;
/** Zeros in runs of this size, aligned to it, take no room. */
const HOLE = 64 * KiB;
const HEAD = struct('LE', { size: [0, 'u64'] });
/** `crc` is 0 for a piece of zeros, and otherwise its CRC-32, or 1 if that is 0. */
const RECORD = struct('LE', { crc: [0, 'u32'] });

export interface Packed extends Expected, Pick<Pass, 'stored' | 'likelySize'> {
  /** Tells it from the other streams in the same file. */
  name: string;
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

async function writeSparsely(tools: PassTools, piece: Buffer, offset: number): Promise<void> {
  const isHole = (at: number): boolean => isZero(piece, at, Math.min(piece.length, at + HOLE));
  for (let start = 0, end = 0; start < piece.length; start = end += HOLE) {
    while (end < piece.length && !isHole(end)) end += HOLE;
    if (end > start) await tools.write(piece.subarray(start, end), offset + start);
  }
}

async function unpack(packed: Packed, tools: PassTools): Promise<Buffer> {
  const { method } = packed;
  const { chunks, note } = tools;
  const [tally, table] = [new Tally(packed), new RecordList(RECORD, HEAD.size)];
  await eachPiece(
    typeof method === 'function' ? method(chunks) : decodeStream(method, chunks, { note }),
    async (piece) => {
      const [offset, zeros] = [tally.size, isZero(piece)];
      tally.add(piece);
      tools.count(piece.length, zeros);
      table.add({ crc: zeros ? 0 : crc32(piece) || 1 });
      if (!zeros) await writeSparsely(tools, piece, offset);
    },
  );
  tally.end();
  return HEAD.write(table.bytes, { size: tally.size });
}

function unpackedDisk(label: string, { file, table, discard }: PassResult): Disk {
  const { size } = HEAD.read(table);
  const crcOf = (number: number): number => table.readUInt32LE(HEAD.size + number * RECORD.size);
  const checked = new Uint8Array(Math.ceil(size / PIECE));
  const checking = new Map<number, Promise<void>>();

  async function check(number: number): Promise<void> {
    await withBuffer(Math.min(PIECE, size - number * PIECE), async (piece) => {
      await readPadded(file, piece, number * PIECE);
      if ((crc32(piece) || 1) !== crcOf(number)) throw await discard();
    }).finally(() => checking.delete(number));
    checked[number] = 1;
  }

  async function read(into: Buffer, offset: number): Promise<void> {
    const checks = [];
    for (let number = Math.floor(offset / PIECE); number * PIECE < offset + into.length; number++) {
      if (checked[number]) continue;
      if (!checking.has(number)) checking.set(number, check(number));
      checks.push(checking.get(number)!);
    }
    if (checks.length > 0) await joinAll(checks);
    await readPadded(file, into, offset);
  }

  const data: Disk = { ...file, size, read };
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
    name: `${name}, ${LAYOUT}`,
    stored,
    unpacks: true,
    size,
    likelySize,
    run,
  });
  return unpackedDisk(unpacking.label, result);
}
