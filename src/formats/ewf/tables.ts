// Finding the chunk tables of a version 1 segment, in order.
import { ADLER_SIZE } from '../../codecs/block.js';
import { readBytes } from '../../disk/io.js';
import { carveChunks } from './carve.js';
import { eitherCopy, ENTRIES_AT, firstChunkOf } from './entries.js';
import { ENTRY_SIZE, FILE_HEADER, MAX_TABLE_BYTES, SECTION_SIZE, TABLE, TABLE_CHECKED } from './layout.js';
import { readChecked } from './records.js';
import { bodyOf, findSection, isEnding, sectionAfter, sectionAt, type Section } from './sections.js';
import {
  checkTableSize,
  type TableBatch,
  type Geometry,
  type Segment,
  type Table,
  type TableSearch,
} from './segment.js';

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

/** The table that `section` begins, and the last section that belongs to it. No table if its header is lost. */
async function tableAt(
  segment: Segment,
  section: Section,
): Promise<{ table?: Table; last: Section; isFollowed: boolean }> {
  const next = await sectionAfter(segment, section);
  const copy = next?.type === 'table2' ? next : undefined;
  let header = await readHeader(segment, section);
  if (!header && copy && (header = await readHeader(segment, copy))) {
    segment.note(`the table at byte ${section.at} has a damaged header; its second copy is used`);
  }
  const table = header && {
    segment,
    first: undefined,
    ...header,
    at: section.at,
    end: section.end,
    mirror: copy?.at,
  };
  return { table, last: copy ?? section, isFollowed: next !== undefined };
}

/** In the oldest layout a table is first written as mere room for entries, and grows to hold its chunks later. */
function isUnfilled({ at, end, count }: Table, section: Section): boolean {
  return section.follows !== 'sectors' && end <= at + ENTRIES_AT + count * ENTRY_SIZE + ADLER_SIZE;
}

/** Where chunks would start if the chain breaks at `at`, after `previous`. Their checksums will tell. */
async function chunksAfter(
  segment: Segment,
  previous: Section | undefined,
  at: number,
): Promise<number | undefined> {
  if (previous?.type === 'sectors') return previous.at + SECTION_SIZE;
  if (at + ENTRIES_AT + ENTRY_SIZE > segment.file.size) return undefined;
  // The section at the break is either a `sectors`, or a table of the oldest layout.
  const header = await readHeader(segment, { type: 'table', at, end: segment.file.size });
  if (!header) return at + SECTION_SIZE;
  const first = firstChunkOf(
    header.base,
    await readBytes(segment.file, at + ENTRIES_AT, ENTRY_SIZE, 'a table'),
  );
  // Or it is the copy of a table, whose chunks have been counted.
  return first > at ? first : undefined;
}

/** Where the chain of sections gives out. */
interface Break {
  reason: string;
  /** Where the chunks start that no table has listed yet. */
  chunksAt?: number;
  /** No table before this is of any more use. */
  at: number;
}

/** Follows the chunks themselves for as long as they are sound, and looks for tables beyond the damage. */
async function salvage(
  segment: Segment,
  geometry: Geometry,
  { reason, chunksAt, at }: Break,
): Promise<TableBatch> {
  if (!segment.salvaging) return { tables: [], broken: reason };
  const tables: Table[] = [];
  let end = chunksAt ?? at;
  if (chunksAt !== undefined) {
    const row = await carveChunks(segment, chunksAt, MAX_TABLE_BYTES / ENTRY_SIZE, geometry);
    end = row.end;
    const { count, entries: carved } = row;
    if (count > 0) tables.push({ segment, count, at: chunksAt, end, base: chunksAt, carved });
  }
  const section = await findSection(segment, 'table', Math.max(at, end));
  const next = section && (await tableAt(segment, section));
  const entries = next?.table?.count && (await eitherCopy(next.table, geometry));
  const more = next && searchTables(segment, geometry, next.last);
  if (entries && firstChunkOf(next.table!.base, entries) === chunksAt) {
    segment.note(`${reason}, but the table after the damage lists the chunks there`);
    return { tables: [next.table!], more };
  }
  const count = tables[0]?.count ?? 0;
  const found = count > 0 ? `; ${count} chunks from byte ${chunksAt} on were found by their checksums` : '';
  // A row that reaches its own table is complete.
  const own = count > 0 && (await sectionAt(segment, end));
  if (own && own.type === 'table') {
    segment.note(reason + found);
    return { tables, more: searchTables(segment, geometry, (await tableAt(segment, own)).last) };
  }
  const isBeyond = entries && (count === 0 || firstChunkOf(next.table!.base, entries) >= end);
  const resume = isBeyond ? async (): Promise<TableBatch> => ({ tables: [next.table!], more }) : more;
  return { tables, broken: reason + found, resume };
}

export function searchTables(segment: Segment, geometry: Geometry, after?: Section): TableSearch {
  return async () => {
    let [previous, section] = [after, await sectionAfter(segment, after)];
    while (section && section.type !== 'table') {
      if (isEnding(section)) return { tables: [] };
      [previous, section] = [section, await sectionAfter(segment, section)];
    }
    if (!section) {
      const at = previous?.end ?? FILE_HEADER.size;
      const chunksAt = segment.salvaging ? await chunksAfter(segment, previous, at) : undefined;
      return salvage(segment, geometry, {
        reason: `it is damaged or cut short from byte ${at} on`,
        chunksAt,
        at,
      });
    }

    const { table, last, isFollowed } = await tableAt(segment, section);
    const chunksAt = previous?.type === 'sectors' ? previous.at + SECTION_SIZE : undefined;
    const where = `the table at byte ${section.at}`;
    if (!table)
      return salvage(segment, geometry, { reason: `${where} has a damaged header`, chunksAt, at: last.end });
    if (!isFollowed && isUnfilled(table, section)) {
      return salvage(segment, geometry, {
        reason: `${where} was never filled`,
        chunksAt: last.end,
        at: last.end,
      });
    }
    return { tables: [Object.assign(table, { chunksAt })], more: searchTables(segment, geometry, last) };
  };
}
