// A streamOptimized extent, which an importer reads from front to back: header and descriptor, then
// compressed grains with each table after its grains, the directory, and the header again as a footer.
import { deflateSync } from 'node:zlib';
import { alignUp, SECTOR } from '../../base/units.js';
import { compressBlocks } from '../../codecs/compress.js';
import { ZEROS } from '../../disk/buffers.js';
import type { WritableDisk } from '../../disk/disk.js';
import { Appender } from '../appender.js';
import { blocksIn, packingWriter, type Footprint, type ImageWriter } from '../writer.js';
import {
  COMPRESSION,
  DIRECTORY_IN_FOOTER,
  ENTRY_BYTES,
  FLAG,
  FOOTER_MARKER_TYPE,
  GRAIN_MARKER,
  HOSTED_HEADER,
} from './layout.js';
import {
  checkFileSize,
  directoryBytesFor,
  GRAIN,
  newStart,
  TABLE_BYTES,
  TABLE_ENTRIES,
  tablesFor,
} from './new-extent.js';

const MARKER_TYPE = { end: 0, table: 1, directory: 2, footer: FOOTER_MARKER_TYPE };

/** The sector before a table, the directory or the footer. */
function markerOf(type: number, length: number): Buffer {
  const marker = GRAIN_MARKER.write(Buffer.alloc(SECTOR), { sector: BigInt(length / SECTOR) });
  marker.writeUInt32LE(type, GRAIN_MARKER.size);
  return marker;
}

export function streamFootprint(size: number): Footprint {
  const fixed = GRAIN + directoryBytesFor(size) + 4 * SECTOR;
  return {
    blockSize: GRAIN,
    lengthWith: (grains) =>
      fixed + grains * (GRAIN + SECTOR) + Math.min(grains, tablesFor(size)) * (SECTOR + TABLE_BYTES),
  };
}

export async function streamWriter(
  file: WritableDisk,
  size: number,
  descriptor: Buffer,
): Promise<ImageWriter> {
  const start = newStart(size, descriptor, {
    version: 3,
    flags: FLAG.lineEnds | FLAG.compressed | FLAG.markers,
    directoryAt: DIRECTORY_IN_FOOTER,
    grainsAt: BigInt(GRAIN / SECTOR),
    compression: COMPRESSION.zlib,
  });
  const out = new Appender(file);
  await out.append(start, ZEROS.subarray(start.length, GRAIN));
  const directory = Buffer.alloc(directoryBytesFor(size));
  const table = Buffer.alloc(TABLE_BYTES);
  const grainMarker = Buffer.alloc(GRAIN_MARKER.size);
  let tableIndex: number | undefined;

  /** Returns the sector at which `bytes` start. */
  async function appendMarked(type: number, bytes: Buffer): Promise<number> {
    const at = out.position + SECTOR;
    checkFileSize(at + bytes.length);
    await out.append(markerOf(type, bytes.length), bytes);
    return at / SECTOR;
  }

  async function endTable(): Promise<void> {
    if (tableIndex === undefined) return;
    directory.writeUInt32LE(await appendMarked(MARKER_TYPE.table, table), tableIndex * ENTRY_BYTES);
    table.fill(0);
  }

  async function appendGrain(number: number, packed: Buffer): Promise<void> {
    const index = Math.floor(number / TABLE_ENTRIES);
    if (index !== tableIndex) await endTable();
    tableIndex = index;
    const length = grainMarker.length + packed.length;
    checkFileSize(out.position + length);
    table.writeUInt32LE(out.position / SECTOR, (number % TABLE_ENTRIES) * ENTRY_BYTES);
    GRAIN_MARKER.write(grainMarker, { sector: BigInt((number * GRAIN) / SECTOR), bytes: packed.length });
    await out.append(grainMarker, packed, ZEROS.subarray(length, alignUp(length, SECTOR)));
  }

  return packingWriter({
    blockSize: GRAIN,
    async pack(data, offset, scratch) {
      // Readers expect a grain to unpack to its full size, even the disk's last.
      const grains = blocksIn(data, GRAIN).map((grain) =>
        grain.length < GRAIN ? Buffer.concat([grain], GRAIN) : grain,
      );
      const results = await compressBlocks('zlib', grains, scratch);
      return async () => {
        // The format has no plain grains, so one that does not shrink is only wrapped.
        for (const [index, grain] of grains.entries())
          await appendGrain(offset / GRAIN + index, results[index] ?? deflateSync(grain, { level: 0 }));
      };
    },
    async finish() {
      await endTable();
      const directoryAt = BigInt(await appendMarked(MARKER_TYPE.directory, directory));
      await appendMarked(MARKER_TYPE.footer, HOSTED_HEADER.write(start.subarray(0, SECTOR), { directoryAt }));
      await out.append(markerOf(MARKER_TYPE.end, 0));
      await out.drain();
    },
  });
}
