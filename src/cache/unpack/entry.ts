// The result of a pass, as one file: what the pass wrote, its table, its notes as JSON, and a footer.
// It gets its name only once it is whole and durable, and never changes after that.
import { crc32 } from 'node:zlib';
import type { Disk, WritableDisk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { struct } from '../../base/struct.js';
import { MiB } from '../../base/units.js';

const MAGIC = Buffer.from('vdmount unpacked');
const VERSION = 1;
const MAX_TABLE = 128 * MiB;

/** `crc` is the CRC-32 of the table, the notes, and the fields before it. */
const FOOTER = struct('LE', {
  magic: [0, 16],
  key: [16, 16],
  version: [32, 'u32'],
  tableLength: [36, 'u32'],
  notesLength: [40, 'u32'],
  crc: [44, 'u32'],
});
const CRC_AT = FOOTER.offsetOf('crc');

export interface Summary {
  table: Buffer;
  notes: string[];
}

export async function appendSummary(
  file: WritableDisk,
  key: Buffer,
  { table, notes }: Summary,
): Promise<void> {
  const json = Buffer.from(JSON.stringify(notes));
  const fields = { magic: MAGIC, key, version: VERSION, tableLength: table.length, notesLength: json.length };
  const footer = FOOTER.write(Buffer.alloc(FOOTER.size), fields);
  FOOTER.write(footer, { crc: crc32(Buffer.concat([json, footer.subarray(0, CRC_AT)]), crc32(table)) });
  await file.write(table, file.size);
  await file.write(Buffer.concat([json, footer]), file.size);
}

/** Nothing if the file is not a sound entry for `key`. `length` is how much of it the pass wrote. */
export async function readSummary(
  file: Disk,
  key: Buffer,
): Promise<(Summary & { length: number }) | undefined> {
  if (file.size < FOOTER.size) return undefined;
  const footer = FOOTER.read(await readBytes(file, file.size - FOOTER.size, FOOTER.size, 'the footer'));
  const { tableLength, notesLength } = footer;
  const length = file.size - FOOTER.size - notesLength - tableLength;
  const ours = footer.magic.equals(MAGIC) && footer.key.equals(key) && footer.version === VERSION;
  if (!ours || length < 0 || tableLength + notesLength > MAX_TABLE) return undefined;
  const bytes = await readBytes(file, length, tableLength + notesLength + CRC_AT, 'the table');
  if (crc32(bytes) !== footer.crc) return undefined;
  const notes = JSON.parse(bytes.toString('utf8', tableLength, tableLength + notesLength)) as string[];
  return { table: bytes.subarray(0, tableLength), notes, length };
}
