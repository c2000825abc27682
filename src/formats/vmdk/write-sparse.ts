// A monolithicSparse extent: header, descriptor, two copies of the directory and its tables, grains.
// Every table has its place from the start, since VMware and QEMU cannot add one when they write.
import { alignUp, KiB, SECTOR } from '../../base/units.js';
import type { ResizableDisk } from '../../disk/disk.js';
import type { Footprint, ImageWriter } from '../writer.js';
import { ENTRY_BYTES, FLAG } from './layout.js';
import {
  checkFileSize,
  directoryBytesFor,
  GRAIN,
  newStart,
  START_BYTES,
  TABLE_BYTES,
  tablesFor,
} from './new-extent.js';

/** Table entries are collected in this much memory, which maps 4 GiB, between writes. */
const WINDOW_BYTES = 256 * KiB;

function placesFor(size: number): Record<'spareAt' | 'mainAt' | 'grainsAt', number> {
  const copyBytes = directoryBytesFor(size) + tablesFor(size) * TABLE_BYTES;
  const mainAt = START_BYTES + copyBytes;
  return { spareAt: START_BYTES, mainAt, grainsAt: alignUp(mainAt + copyBytes, GRAIN) };
}

export function sparseFootprint(size: number): Footprint {
  return { blockSize: GRAIN, lengthWith: (grains) => placesFor(size).grainsAt + grains * GRAIN };
}

export function sparseWriter(
  file: ResizableDisk,
  size: number,
  descriptor: Buffer,
  zeroedGrains: boolean,
): ImageWriter {
  const [tables, directoryBytes] = [tablesFor(size), directoryBytesFor(size)];
  const { spareAt, mainAt, grainsAt } = placesFor(size);
  let end = grainsAt;

  // The entries from byte `windowAt` of the tables, of which `used` bytes are filled in.
  const window = Buffer.alloc(WINDOW_BYTES);
  let windowAt = 0;
  let used = 0;

  async function writeWindow(): Promise<void> {
    if (used === 0) return;
    for (const at of [spareAt, mainAt])
      await file.write(window.subarray(0, used), at + directoryBytes + windowAt);
    window.fill(0, 0, used);
    used = 0;
  }

  async function put(data: Buffer, offset: number): Promise<void> {
    checkFileSize(end + data.length);
    await file.write(data, end);
    for (let done = 0; done < data.length; done += GRAIN, end += GRAIN) {
      const entry = ((offset + done) / GRAIN) * ENTRY_BYTES;
      if (entry >= windowAt + WINDOW_BYTES) {
        await writeWindow();
        windowAt = entry;
      }
      used = window.writeUInt32LE(end / SECTOR, entry - windowAt);
    }
  }

  async function finish(): Promise<void> {
    await file.resize(end);
    await writeWindow();
    const directory = Buffer.alloc(directoryBytes);
    for (const at of [spareAt, mainAt]) {
      for (let table = 0; table < tables; table++) {
        directory.writeUInt32LE((at + directoryBytes + table * TABLE_BYTES) / SECTOR, table * ENTRY_BYTES);
      }
      await file.write(directory, at);
    }
    const start = newStart(size, descriptor, {
      version: zeroedGrains ? 2 : 1,
      flags: FLAG.lineEnds | FLAG.spareDirectory | (zeroedGrains ? FLAG.zeroedGrains : 0),
      spareDirectoryAt: BigInt(spareAt / SECTOR),
      directoryAt: BigInt(mainAt / SECTOR),
      grainsAt: BigInt(grainsAt / SECTOR),
    });
    await file.write(start, 0);
  }

  return { blockSize: GRAIN, put, finish };
}
