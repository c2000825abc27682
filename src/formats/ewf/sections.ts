// The chain of sections in a version 1 segment.
import { ADLER_SIZE, adlerFollows } from '../../codecs/block.js';
import { pause, readBytes } from '../../disk/io.js';
import {
  FILE_HEADER,
  MAX_OTHER_SECTIONS,
  MAX_TABLES,
  OPENING_REACH,
  SECTION,
  SECTION_CHECKED,
  SECTION_SIZE,
  TABLE_REACH,
  VOLUME_CHECKED,
} from './layout.js';
import type { Body } from './records.js';
import type { Segment } from './segment.js';

export interface Section {
  type: string;
  at: number;
  end: number;
  /** The type of the section before it. */
  follows?: string;
  /** How many sections have passed since the last table. */
  sinceTable?: number;
}

export function isEnding(section?: Section): section is Section & { type: 'next' | 'done' } {
  return section?.type === 'next' || section?.type === 'done';
}

export function bodyOf(segment: Segment, { at, end }: Section): Body {
  return { segment, at: at + SECTION_SIZE, length: end - at - SECTION_SIZE };
}

/** The section whose descriptor is at `index` in `bytes`, which were read from `start`. */
function parse({ file }: Segment, bytes: Buffer, start: number, index = 0): Section | undefined {
  if (index < 0 || !adlerFollows(bytes, SECTION_CHECKED, index)) return undefined;
  const record = SECTION.read(bytes, index);
  const at = start + index;
  const section = { type: record.type.toString('latin1').split('\0')[0]!, at, end: at + SECTION_SIZE };
  if (isEnding(section)) return section;
  const [end, size] = [Number(record.next), Number(record.size)];
  // Were the two allowed to differ, one file could show different disks to different readers.
  const consistent = size === 0 || at + size === end;
  return consistent && end >= at + SECTION_SIZE && end <= file.size
    ? { ...(section as Section), end }
    : undefined;
}

export async function sectionAt(segment: Segment, at: number): Promise<Section | undefined> {
  if (at < FILE_HEADER.size || at + SECTION_SIZE > segment.file.size) return undefined;
  return parse(segment, await readBytes(segment.file, at, SECTION_SIZE, 'a section'), at);
}

/** A table and its copy are equally long, so either tells where the other's lost descriptor would lead. */
async function inferTable(segment: Segment, previous: Section): Promise<Section | undefined> {
  const at = previous.end;
  if (previous.type === 'table' && previous.follows === 'sectors') {
    const end = at + (at - previous.at);
    const after = await sectionAt(segment, end);
    return after && !after.type.startsWith('table') ? { type: 'table2', at, end } : undefined;
  }
  if (previous.type !== 'sectors') return undefined;
  const bytes = await readBytes(segment.file, at, Math.min(TABLE_REACH, segment.file.size - at), 'a table');
  const copy = parse(segment, bytes, at, bytes.indexOf('table2\0', SECTION_SIZE));
  return copy && copy.end - copy.at === copy.at - at ? { type: 'table', at, end: copy.at } : undefined;
}

/**
 * The first sound descriptor between two places of this `type`. The acquired disk may hold
 * descriptors too, but those do not point at their own end in this file.
 */
export async function findSection(
  segment: Segment,
  type: string,
  from: number,
  to = Infinity,
): Promise<Section | undefined> {
  const end = Math.min(to, segment.file.size);
  for (let start = from; start + SECTION_SIZE <= end; start += TABLE_REACH) {
    const bytes = await readBytes(
      segment.file,
      start,
      Math.min(TABLE_REACH + SECTION_SIZE, end - start),
      'a section',
    );
    for (let index = -1; (index = bytes.indexOf(`${type}\0`, index + 1)) >= 0;) {
      const section = parse(segment, bytes, start, index);
      if (section && SECTION.read(bytes, index).size > 0) return section;
    }
    await pause();
  }
  return undefined;
}

/** Where the chain goes on after damage at `at` among the opening sections, provided that no chunk can lie between. */
async function skipOpeningDamage(segment: Segment, at: number): Promise<Section | undefined> {
  const found = await Promise.all(
    ['header2', 'header', 'xheader', 'volume', 'disk'].map((type) =>
      findSection(segment, type, at, OPENING_REACH),
    ),
  );
  const [first] = found.filter((section) => section !== undefined).sort((a, b) => a.at - b.at);
  if (first) return first;
  // What is lost may be the volume or data section, whose length is fixed.
  const after = await sectionAt(segment, at + SECTION_SIZE + VOLUME_CHECKED + ADLER_SIZE);
  const isFirstWithChunks =
    after?.type === 'sectors' && !(await findSection(segment, 'table2', at, after.at));
  return isFirstWithChunks ? after : undefined;
}

/** The first section, or the one after `previous`. Nothing where the chain is broken. */
export async function sectionAfter(segment: Segment, previous?: Section): Promise<Section | undefined> {
  const at = previous?.end ?? FILE_HEADER.size;
  let section = await sectionAt(segment, at);
  const isOpening = !previous || previous.type.includes('header');
  if (!section && segment.salvaging && isOpening && (section = await skipOpeningDamage(segment, at))) {
    segment.note(`it is damaged from byte ${at} to byte ${section.at}, where no chunk lies`);
  }
  if (!section && previous && (section = await inferTable(segment, previous))) {
    segment.note(`the ${section.type} section at byte ${section.at} has a damaged descriptor`);
  }
  if (!section) return undefined;
  const sinceTable = section.type === 'table' ? 0 : (previous?.sinceTable ?? 0) + 1;
  return sinceTable > MAX_OTHER_SECTIONS ? undefined : { ...section, follows: previous?.type, sinceTable };
}

/** The sections before the first chunk, up to the one that describes the media. */
export async function openingSections(segment: Segment): Promise<Section[]> {
  const sections: Section[] = [];
  for (let section; (section = await sectionAfter(segment, section));) {
    sections.push(section);
    if (/^(volume|disk|data|sectors|table|next|done)$/.test(section.type)) break;
  }
  return sections;
}

/** Follows the chain from the end back to the last table2, by looking for the descriptor that points at each. */
async function closingFromEnd(segment: Segment): Promise<Section[] | undefined> {
  const start = Math.max(0, segment.file.size - TABLE_REACH);
  const bytes = await readBytes(segment.file, start, segment.file.size - start, 'the end');
  let section = parse(segment, bytes, start, bytes.length - SECTION_SIZE);
  if (!isEnding(section)) return undefined;
  const sections: Section[] = [];
  const pointer = Buffer.alloc(8);
  // Sections with chunks in them end the search: the acquired disk could hold anything, descriptors too.
  while (section && !/^(sectors|table)/.test(section.type) && sections.length < MAX_OTHER_SECTIONS) {
    sections.unshift(section);
    const at: number = section.at;
    pointer.writeBigUInt64LE(BigInt(at));
    const found = bytes.subarray(0, at - start).lastIndexOf(pointer);
    section = parse(segment, bytes, start, found - SECTION.offsetOf('next'));
    if (section?.end !== at) return undefined;
  }
  return section?.type === 'table2' ? sections : undefined;
}

/** The sections after the last table. They end with `next` or `done` unless the chain is broken. */
export async function closingSections(segment: Segment): Promise<Section[]> {
  const quick = await closingFromEnd(segment);
  if (quick) return quick;
  const sections: Section[] = [];
  for (let section, tables = 0; tables <= MAX_TABLES && (section = await sectionAfter(segment, section));) {
    if (section.type === 'table') [sections.length, tables] = [0, tables + 1];
    else sections.push(section);
    if (isEnding(section)) break;
  }
  return sections;
}
