// What the two kinds of sparse extent that we write have in common.
import { VdmountError } from '../../base/error.js';
import type { RecordOf } from '../../base/struct.js';
import { alignUp, formatSize, KiB, SECTOR, TiB } from '../../base/units.js';
import { ENTRY_BYTES, HOSTED_HEADER, HOSTED_MAGIC, LINE_ENDS } from './layout.js';

export const GRAIN = 64 * KiB;
export const TABLE_ENTRIES = 512;
export const TABLE_BYTES = TABLE_ENTRIES * ENTRY_BYTES;
const DESCRIPTOR_SECTORS = 20;
/** The header and the room for the descriptor. */
export const START_BYTES = (1 + DESCRIPTOR_SECTORS) * SECTOR;
/** An entry is a sector's number in 32 bits. */
const LARGEST_FILE = 2 * TiB;

export const tablesFor = (size: number): number => Math.ceil(size / GRAIN / TABLE_ENTRIES);
export const directoryBytesFor = (size: number): number => alignUp(tablesFor(size) * ENTRY_BYTES, SECTOR);

export function checkFileSize(length: number): void {
  if (length > LARGEST_FILE)
    throw new VdmountError('EFBIG', `a sparse VMDK file cannot grow beyond ${formatSize(LARGEST_FILE)}`);
}

export function newStart(
  size: number,
  descriptor: Buffer,
  fields: Partial<RecordOf<typeof HOSTED_HEADER>>,
): Buffer {
  const start = HOSTED_HEADER.write(Buffer.alloc(START_BYTES), {
    magic: Buffer.from(HOSTED_MAGIC),
    capacity: size / SECTOR,
    grain: GRAIN / SECTOR,
    descriptorAt: 1,
    descriptorLength: DESCRIPTOR_SECTORS,
    tableEntries: TABLE_ENTRIES,
    lineEnds: Buffer.from(LINE_ENDS),
    ...fields,
  });
  descriptor.copy(start, SECTOR);
  return start;
}
