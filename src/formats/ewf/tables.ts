// The chunk tables of version 1.
import { ADLER_SIZE, adlerFollows, checksummed, zlib } from '../../disk/codecs.js';
import { readBytes } from '../../disk/io.js';
import {
  ENTRY_COMPRESSED,
  ENTRY_SIZE,
  FILE_HEADER,
  SECTION_SIZE,
  TABLE,
  TABLE_CHECKED,
  TABLE_SIZE,
} from './layout.js';
import { readChecked } from './records.js';
import { bodyOf, isEnding, sectionAfter, type Section } from './sections.js';
import {
  checkTableSize,
  maxStoredChunkSize,
  type Chunk,
  type Entries,
  type Geometry,
  type Segment,
  type Table,
  type TableSearch,
} from './segment.js';

/** From a table section's start to its entries. */
const ENTRIES_AT = SECTION_SIZE + TABLE_SIZE;

async function readHeader(
  segment: Segment,
  section: Section,
): Promise<{ count: number; base: number } | undefined> {
  const bytes = await readChecked(bodyOf(segment, section), TABLE_CHECKED);
  if (!bytes) return undefined;
  const { count, base } = TABLE.read(bytes);
  if (section.at + ENTRIES_AT + count * ENTRY_SIZE > section.end || base > segment.file.size)
    return undefined;
  checkTableSize(segment, count * ENTRY_SIZE);
  return { count, base: Number(base) };
}

export function searchTables(segment: Segment, after?: Section): TableSearch {
  return async () => {
    let section = after;
    do {
      const at = section?.end ?? FILE_HEADER.size;
      section = await sectionAfter(segment, section);
      if (!section) return { tables: [], broken: `it is damaged or cut short from byte ${at} on` };
      if (isEnding(section)) return { tables: [] };
    } while (section.type !== 'table');

    const next = await sectionAfter(segment, section);
    const copy = next?.type === 'table2' ? next : undefined;
    let header = await readHeader(segment, section);
    if (!header && copy && (header = await readHeader(segment, copy))) {
      segment.note(`the table at byte ${section.at} has a damaged header; its second copy is used`);
    }
    if (!header) return { tables: [], broken: `the table at byte ${section.at} has a damaged header` };
    const table = {
      segment,
      first: undefined,
      ...header,
      at: section.at,
      end: section.end,
      mirror: copy?.at,
    };
    return { tables: [table], more: searchTables(segment, copy ?? section) };
  };
}

async function readEntries(table: Table, sectionAt: number, bareTables = false): Promise<Buffer | undefined> {
  const { file } = table.segment;
  const [at, length] = [sectionAt + ENTRIES_AT, table.count * ENTRY_SIZE];
  if (at + length > file.size) return undefined;
  const bytes = await readBytes(file, at, Math.min(length + ADLER_SIZE, file.size - at), 'a table');
  if (adlerFollows(bytes, length)) return bytes;
  // There is no checksum in SMART and the original format, nor where the section ends or the first chunk starts.
  const firstChunk = table.base + (bytes.readUInt32LE(0) % ENTRY_COMPRESSED);
  const bare = bareTables || at + length === table.end || at + length === firstChunk;
  return bare && table.mirror === undefined ? bytes : undefined;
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

export async function loadTable(table: Table, { chunkSize, size, bareTables }: Geometry): Promise<Entries> {
  const { segment, count, base, mirror } = table;
  let found = await readEntries(table, table.at, bareTables);
  if (!found && mirror !== undefined && (found = await readEntries(table, mirror))) {
    segment.note(`the table at byte ${table.at} is damaged; its second copy is used`);
  }
  const entries = found;
  if (!entries) return { byteLength: 0 };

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
  return { byteLength: entries.length, chunk };
}
