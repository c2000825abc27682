// The result of a pass, as one encrypted file: what the pass wrote, its table, its notes as JSON, and a footer.
// It gets its name only once it is whole and durable, and never changes after that.
import { hkdfSync } from 'node:crypto';
import { crc32 } from 'node:zlib';
import type { Pass } from '../../codecs/stream/unpacking.js';
import { withBuffer } from '../../disk/buffers.js';
import type { Note } from '../../codecs/stream/method.js';
import type { Disk } from '../../disk/disk.js';
import { joinAll, readBytes } from '../../disk/io.js';
import { OWN_KEY_LENGTH, OWN_SECTOR } from '../../disk/sector-cipher.js';
import { struct } from '../../base/struct.js';
import { alignUp, KiB, MiB } from '../../base/units.js';

const MAGIC = Buffer.from('vdmount unpacked');
const VERSION = 2;
const [SAMPLES, SAMPLE] = [6, 16 * KiB];
const NAME_LENGTH = 16;
const MAX_TABLE = 128 * MiB;

/** `crc` is the CRC-32 of the table, the notes, and the fields before it. */
const FOOTER = struct('LE', {
  magic: [0, 16],
  version: [16, 'u32'],
  tableLength: [20, 'u32'],
  notesLength: [24, 'u32'],
  crc: [28, 'u32'],
});
const CRC_AT = FOOTER.offsetOf('crc');

export interface Summary {
  table: Buffer;
  notes: Note[];
}

/**
 * The result's name and its key. Neither tells the other, and both take bytes from all over the source. A stream
 * ends in its checksum, so the samples also tell apart files that their source takes for the same.
 */
export function nameAndKeyOf(
  identity: string,
  { name, stored }: Pass,
): Promise<{ name: string; key: Buffer }> {
  return withBuffer(Math.min(SAMPLES * SAMPLE, stored.size), async (samples) => {
    const gap = (stored.size - samples.length) / (SAMPLES - 1);
    const reads = [];
    for (let at = 0; at < samples.length; at += SAMPLE)
      reads.push(stored.read(samples.subarray(at, at + SAMPLE), at + Math.round((at / SAMPLE) * gap)));
    await joinAll(reads);
    const salt = JSON.stringify([identity, name, stored.size]);
    const bytes = Buffer.from(hkdfSync('sha256', samples, salt, MAGIC, NAME_LENGTH + OWN_KEY_LENGTH));
    return { name: bytes.toString('hex', 0, NAME_LENGTH), key: bytes.subarray(NAME_LENGTH) };
  });
}

/** What follows the `length` bytes that a pass wrote, and where. It ends with a sector. */
export function endOfEntry({ table, notes }: Summary, length: number): [bytes: Buffer, offset: number] {
  const json = Buffer.from(JSON.stringify(notes));
  const fields = { magic: MAGIC, version: VERSION, tableLength: table.length, notesLength: json.length };
  const bytes = Buffer.concat([table, json, FOOTER.write(Buffer.alloc(FOOTER.size), fields)]);
  const footerAt = bytes.length - FOOTER.size;
  FOOTER.write(bytes, { crc: crc32(bytes.subarray(0, footerAt + CRC_AT)) }, footerAt);
  return [bytes, alignUp(length + bytes.length, OWN_SECTOR) - bytes.length];
}

/** Nothing if the decrypted file is not a sound entry. What the pass wrote lies within `length`. */
export async function readSummary(file: Disk): Promise<(Summary & { length: number }) | undefined> {
  if (file.size < FOOTER.size) return undefined;
  const footer = FOOTER.read(await readBytes(file, file.size - FOOTER.size, FOOTER.size, 'the footer'));
  const { tableLength, notesLength } = footer;
  const length = file.size - FOOTER.size - notesLength - tableLength;
  const ours = footer.magic.equals(MAGIC) && footer.version === VERSION;
  if (!ours || length < 0 || tableLength + notesLength > MAX_TABLE) return undefined;
  const bytes = await readBytes(file, length, tableLength + notesLength + CRC_AT, 'the table');
  if (crc32(bytes) !== footer.crc) return undefined;
  const notes = JSON.parse(bytes.toString('utf8', tableLength, tableLength + notesLength)) as Note[];
  return { table: bytes.subarray(0, tableLength), notes, length };
}
