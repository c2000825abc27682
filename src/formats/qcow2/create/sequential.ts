// A new qcow2, written once from front to back. Nobody sees the file before it is complete, so nothing
// here needs an order, and only one L2 table is in memory.
import { ZEROS } from '../../../disk/buffers.js';
import { compressBlocks } from '../../../codecs/compress.js';
import { misuse } from '../../../base/error.js';
import { alignUp } from '../../../base/units.js';
import { preallocate, type AllocatingDisk, type Preallocation } from '../../preallocate.js';
import { blocksIn, type ImageWriter, type WriterRequest } from '../../writer.js';
import { newHeader, type Qcow2Settings } from './empty.js';
import { bitRange, UNMAPPED, writeEntry, writePointer, zeroEntry, type L2Entry } from '../metadata/entry.js';
import { encodeHeader, geometryOf } from '../metadata/header.js';
import { POINTER_SIZE } from '../layout.js';
import { Space } from './space.js';

export interface Qcow2Request extends WriterRequest {
  qcow2?: Omit<Qcow2Settings, 'size'>;
  preallocation?: Preallocation;
  compress?: boolean;
  /** The empty file that `qcow2.dataFile` names. */
  dataFile?: AllocatingDisk;
}

export interface Qcow2ImageWriter extends ImageWriter {
  /** Like `put` with zeros, to hide the base. */
  zero(offset: number, length: number): Promise<void>;
}

export async function createWriter(
  request: Omit<Qcow2Request, 'name' | 'options' | 'sibling' | 'list' | 'warn'>,
): Promise<Qcow2ImageWriter> {
  const { file, size, qcow2 = {}, compress, dataFile } = request;
  let { preallocation = 'off' } = request;
  // Whatever is written to a raw data file must show through the tables, so they map all of it.
  if (qcow2.dataFile?.raw && preallocation === 'off') preallocation = 'metadata';
  if (dataFile && compress) throw misuse('an image with a data file cannot be compressed');
  const header = newHeader({ ...qcow2, size });
  const geometry = geometryOf(header);
  const { clusterSize, perTable, entrySize, subclusters } = geometry;
  const compression = qcow2.compression === 'zstd' ? 'zstd' : 'deflate';
  if (preallocation !== 'off' && compress) throw misuse('-c and preallocation exclude each other');
  if (preallocation !== 'off' && qcow2.backing && subclusters === 1) {
    throw misuse('preallocation would hide the base, unless extended_l2 is on');
  }

  const space = new Space(file, header);
  const l1Offset = header.l1Entries && space.take(Math.ceil((header.l1Entries * POINTER_SIZE) / clusterSize));
  const table = { index: -1, host: 0, entries: Buffer.alloc(clusterSize) };
  const whole = bitRange(0, subclusters);
  /** The first guest cluster that has not been dealt with. */
  let next = 0;

  const clusterFile = dataFile ?? file;
  /** The place for `count` clusters from `next` on. In a data file, each lies where it does on the disk. */
  const takeClusters = (count: number): number => (dataFile ? next * clusterSize : space.take(count));

  const placed = (host: number, stored: number, zero = 0): L2Entry => ({
    host,
    copied: true,
    packed: 0,
    stored,
    zero,
  });

  async function writeTable(): Promise<void> {
    if (table.index < 0) return;
    await file.write(table.entries, table.host);
    const pointer = writePointer(Buffer.alloc(POINTER_SIZE), 0, { host: table.host, copied: true });
    await file.write(pointer, l1Offset + table.index * POINTER_SIZE);
    table.entries.fill(0);
  }

  /** Maps the clusters from `next` to `end`, a table at a time. `store` is told which of them, from 0. */
  async function mapUpTo(
    end: number,
    store: (first: number, count: number) => Promise<(index: number) => L2Entry>,
  ): Promise<void> {
    for (const start = next; next < end;) {
      const [index, slot] = [Math.floor(next / perTable), next % perTable];
      if (index !== table.index) {
        await writeTable();
        Object.assign(table, { index, host: space.take(1) });
      }
      await space.settle();
      const count = Math.min(end - next, perTable - slot);
      const entryOf = await store(next - start, count);
      for (let done = 0; done < count; done++) {
        writeEntry(table.entries, (slot + done) * entrySize, entryOf(done), geometry);
      }
      next += count;
    }
  }

  function reserveUpTo(end: number, zero: number): Promise<void> {
    return mapUpTo(end, async (_, count) => {
      const at = takeClusters(count);
      await preallocate(clusterFile, preallocation, at, count * clusterSize);
      // Subclusters can have a place and still show the base.
      return (index) => placed(at + index * clusterSize, subclusters === 1 ? whole : 0, zero);
    });
  }

  async function skipTo(offset: number): Promise<void> {
    const cluster = Math.ceil(offset / clusterSize);
    if (preallocation !== 'off') await reserveUpTo(cluster, 0);
    next = cluster;
  }

  const blocksOf = (data: Buffer, first: number, count: number): Buffer =>
    data.subarray(first * clusterSize, (first + count) * clusterSize);

  async function put(data: Buffer, offset: number): Promise<void> {
    await skipTo(offset);
    await mapUpTo(Math.ceil((offset + data.length) / clusterSize), async (first, count) => {
      const at = takeClusters(count);
      await clusterFile.write(blocksOf(data, first, count), at);
      return (index) => placed(at + index * clusterSize, whole);
    });
  }

  async function zero(offset: number, length: number): Promise<void> {
    const end = Math.ceil((offset + length) / clusterSize);
    await skipTo(offset);
    if (preallocation !== 'off') return reserveUpTo(end, whole);
    if (geometry.zeroFlag) return mapUpTo(end, async () => () => zeroEntry(geometry));
    const zeros = clusterSize <= ZEROS.length ? ZEROS : Buffer.alloc(clusterSize);
    while (next < end) await put(blocksOf(zeros, 0, end - next), next * clusterSize);
  }

  /** Stores the compressed blocks end to end, moving them together in `scratch` to write them at once. */
  async function storePacked(results: (Buffer | undefined)[], scratch: Buffer): Promise<L2Entry[]> {
    const entries: L2Entry[] = [];
    let [at, length] = [0, 0];
    for (const [index, bytes] of results.entries()) {
      if (!bytes) continue;
      const host = space.takePacked(bytes.length);
      if (host !== at + length) {
        if (length > 0) await file.write(scratch.subarray(0, length), at);
        [at, length] = [host, 0];
      }
      length += bytes.copy(scratch, length);
      entries[index] = { ...UNMAPPED, host, packed: bytes.length };
    }
    if (length > 0) await file.write(scratch.subarray(0, length), at);
    return entries;
  }

  async function pack(data: Buffer, offset: number, scratch: Buffer): Promise<() => Promise<void>> {
    const length = alignUp(data.length, clusterSize);
    // A compressed cluster is whole, even the disk's last.
    const padded = length === data.length ? data : Buffer.concat([data], length);
    const blocks = blocksIn(padded, clusterSize);
    const results = await compressBlocks(compression, blocks, scratch);
    return async () => {
      await skipTo(offset);
      await mapUpTo(next + blocks.length, async (first, count) => {
        // The blocks that did not shrink go last, since each break in the packing wastes part of a cluster.
        const entries = await storePacked(results.slice(first, first + count), scratch);
        for (let start = 0, end; start < count; start = end + 1) {
          for (end = start; end < count && !entries[end]; end++) entries[end] = placed(space.take(1), whole);
          if (end > start)
            await file.write(blocksOf(padded, first + start, end - start), entries[start]!.host);
        }
        return (index) => entries[index]!;
      });
    };
  }

  async function finish(): Promise<void> {
    await skipTo(size);
    await writeTable();
    await space.settle(true);
    await dataFile?.resize(header.size);
    await file.resize(space.length);
    await file.write(encodeHeader({ ...header, l1Offset, ...space.refTable }), 0);
  }

  return { blockSize: clusterSize, put, zero, pack: compress ? pack : undefined, finish };
}
