// QEMU opens a DMG whose codec it lacks, and fails only when it meets a chunk. We find out at once.
import type { Disk } from '../../disk/disk.js';
import { damaged, unsupported, type VdmountError } from '../../disk/error.js';
import { readBytes } from '../../disk/io.js';
import { MiB, SECTOR } from '../../disk/units.js';
import { DMG_BLOCKS, DMG_CHUNK, DMG_CODECS, DMG_PLAIN_TYPES, DMG_TRAILER, MAGIC } from './layout.js';

/** QEMU's own limit. */
const MAX_TABLES = 16 * MiB;
const LENGTH_FIELD = 4;
const ADVICE = 'convert it first, with dmg2img or with hdiutil convert -format UDZO';

/** The tables of chunks, from the resource fork or else the property list, as QEMU takes them. */
async function chunkTables(file: Disk): Promise<Buffer[]> {
  // A file that QEMU fetches for us may have been padded to whole sectors.
  const length = Math.min(file.size, 2 * SECTOR - 1);
  const tail = await readBytes(file, file.size - length, length, 'the trailer');
  const at = length < SECTOR ? -1 : tail.lastIndexOf(MAGIC.dmg, length - SECTOR);
  if (at < 0) throw damaged('this is no DMG: it has no trailer');
  const { segments, resourcesAt, resourcesLength, listAt, listLength } = DMG_TRAILER.read(tail, at);
  if (segments > 1) throw unsupported(`this is one of a DMG's ${segments} segments: ${ADVICE}`);
  const [start, size] = resourcesLength ? [resourcesAt, resourcesLength] : [listAt, listLength];
  if (size > MAX_TABLES) throw unsupported(`its tables take more than ${MAX_TABLES} bytes`);
  const bytes = await readBytes(file, start, size, 'the table of chunks');
  if (!resourcesLength) {
    const texts = bytes.toString('latin1').matchAll(/<data>([^<]{272,})/g);
    return Array.from(texts, ([, text]) => Buffer.from(text!, 'base64'));
  }
  const tables: Buffer[] = [];
  // Each resource has its length in front.
  for (let end = 0, next; (next = bytes.indexOf(MAGIC.dmgBlocks, end + LENGTH_FIELD)) > 0;) {
    end = next + Math.max(DMG_BLOCKS.size, bytes.readUInt32BE(next - LENGTH_FIELD));
    tables.push(bytes.subarray(next, end));
  }
  return tables;
}

/** For each codec that a build of QEMU may lack, the offset in the disk of a chunk that uses it. */
export async function unusualCodecs(file: Disk): Promise<Map<string, number>> {
  const found = new Map<string, number>();
  for (const table of await chunkTables(file)) {
    if (table.length < DMG_BLOCKS.size || table.toString('latin1', 0, 4) !== MAGIC.dmgBlocks) continue;
    const { firstSector } = DMG_BLOCKS.read(table);
    for (let at = DMG_BLOCKS.size; at + DMG_CHUNK.size <= table.length; at += DMG_CHUNK.size) {
      if (DMG_PLAIN_TYPES.includes(table.readUInt32BE(at))) continue;
      const { type, sector, sectors } = DMG_CHUNK.read(table, at);
      const codec = DMG_CODECS[type];
      if (!codec) throw unsupported(`this DMG has chunks of the unknown type 0x${type.toString(16)}`);
      if (sectors > 0 && !found.has(codec)) found.set(codec, (firstSector + sector) * SECTOR);
    }
  }
  return found;
}

/** Refuses the image if QEMU, whose reading of it is `disk`, fails on one of `codecs`. */
export async function checkCodecs(disk: Disk, codecs: Map<string, number>): Promise<void> {
  for (const [codec, offset] of codecs) {
    await readBytes(disk, offset, SECTOR, 'a chunk').catch((cause: VdmountError) => {
      if (!cause.reason.startsWith('QEMU reports')) throw cause;
      throw unsupported(`this DMG is compressed with ${codec}, which this QEMU cannot read: ${ADVICE}`, {
        cause,
      });
    });
  }
}
