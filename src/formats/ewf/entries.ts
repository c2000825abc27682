// The entries of a version 1 table: where each of its chunks lies.
import { ADLER_SIZE, adlerFollows, checksummed, zlib } from '../../codecs/block.js';
import { readBytes } from '../../disk/io.js';
import { carveChunks } from './carve.js';
import { ENTRY_COMPRESSED, ENTRY_SIZE, SECTION_SIZE, TABLE_SIZE } from './layout.js';
import { maxStoredChunkSize, type Chunk, type Entries, type Geometry, type Table } from './segment.js';

/** From a table section's start to its entries. */
export const ENTRIES_AT = SECTION_SIZE + TABLE_SIZE;

export const firstChunkOf = (base: number, entries: Buffer): number =>
  base + (entries.readUInt32LE(0) % ENTRY_COMPRESSED);

async function readEntries(table: Table, copyAt: number, bareTables = false): Promise<Buffer | undefined> {
  const { file } = table.segment;
  const [at, length] = [copyAt + ENTRIES_AT, table.count * ENTRY_SIZE];
  if (at + length > file.size) return undefined;
  const bytes = await readBytes(file, at, Math.min(length + ADLER_SIZE, file.size - at), 'a table');
  if (adlerFollows(bytes, length)) return bytes;
  // There is no checksum in SMART and the original format, nor where the section ends or the first chunk starts.
  const bare = bareTables || at + length === table.end || at + length === firstChunkOf(table.base, bytes);
  return bare && table.mirror === undefined ? bytes : undefined;
}

export async function eitherCopy(table: Table, { bareTables }: Geometry): Promise<Buffer | undefined> {
  let entries = await readEntries(table, table.at, bareTables);
  if (!entries && table.mirror !== undefined && (entries = await readEntries(table, table.mirror))) {
    table.segment.note(`the table at byte ${table.at} is damaged; its second copy is used`);
  }
  return entries;
}

/** EnCase 6.7 lets offsets grow into the bit that means compressed. This is the first entry that does. */
function overflowOf(entries: Buffer, count: number, longest: number): number {
  let before = 0;
  for (let index = 0; index < count; index++) {
    const entry = entries.readUInt32LE(index * ENTRY_SIZE);
    const offset = entry & (ENTRY_COMPRESSED - 1);
    if (offset < before && entry > before && entry - before <= longest) return index;
    before = offset;
  }
  return count;
}

export async function loadTable(table: Table, geometry: Geometry): Promise<Entries> {
  const entries = table.carved ?? (await eitherCopy(table, geometry));
  if (entries) return entriesOf(table, entries, geometry);
  const { segment, chunksAt } = table;
  if (!segment.salvaging || chunksAt === undefined) return { byteLength: 0, count: 0 };
  const { count, end, entries: carved } = await carveChunks(segment, chunksAt, table.count, geometry);
  segment.note(
    `the table at byte ${table.at} is damaged; ${count} of its chunks were found by their checksums`,
  );
  return entriesOf({ ...table, count, at: chunksAt, end, base: chunksAt }, carved, geometry);
}

function entriesOf(table: Table, entries: Buffer, { chunkSize, size }: Geometry): Entries {
  const { count, base } = table;
  const longest = maxStoredChunkSize(chunkSize);
  const overflow = overflowOf(entries, count, longest);
  const entryAt = (index: number): number => entries.readUInt32LE(index * ENTRY_SIZE);
  const placeOf = (index: number): number =>
    base + (index < overflow ? entryAt(index) % ENTRY_COMPRESSED : entryAt(index));

  function chunk(index: number): Chunk {
    const at = placeOf(index);
    // Chunks lie before their table's section, or in the oldest layout inside it.
    const end = index + 1 < count ? placeOf(index + 1) : at < table.at ? table.at : table.end;
    const storedLength = end > at ? Math.min(end - at, longest) : longest;
    // Past the overflow only its length tells a plain chunk. A wrong guess fails its checksum.
    const plainLength = Math.min(chunkSize, size - (table.first! + index) * chunkSize) + ADLER_SIZE;
    const compressed =
      index < overflow
        ? entryAt(index) >= ENTRY_COMPRESSED
        : storedLength !== plainLength && storedLength !== chunkSize + ADLER_SIZE;
    return { at, storedLength, codec: compressed ? zlib : checksummed };
  }
  return { byteLength: entries.length, count, chunk };
}
