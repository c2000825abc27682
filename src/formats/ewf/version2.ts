// Ex01.
import { adlerFollows, checksummed, zlib } from '../../codecs/block.js';
import type { Codec } from '../../disk/packed/codec.js';
import { damaged, unsupported } from '../../base/error.js';
import { pause, readBytes } from '../../disk/io.js';
import { DIGEST_SIZES, type Evidence } from '../format.js';
import { bzip2, pattern, plain } from './codecs.js';
import {
  ALIGNMENT_2,
  CHUNK_FLAG,
  COMPRESSION_2,
  DRIVE_TYPES,
  ENTRY_2,
  ERRORS_2,
  FILE_HEADER_2,
  MAX_OTHER_SECTIONS,
  MAX_TABLES,
  OPENING_REACH,
  SECTION_2,
  SECTION_2_CHECKED,
  SECTION_2_SIZE,
  SECTION_ENCRYPTED,
  TABLE_2,
  TABLE_2_CHECKED,
  TABLE_2_SIZE,
  TABLE_REACH,
  TYPE_2,
} from './layout.js';
import { SIGNATURES } from './probe.js';
import {
  caseFacts,
  DIGEST_NAMES,
  keepHash,
  readAcquisitionErrors,
  readChecked,
  readText,
  tabbedFields,
  type Body,
  type Fields,
} from './records.js';
import {
  checkTableSize,
  geometryOf,
  maxStoredChunkSize,
  type Chunk,
  type Entries,
  type Geometry,
  type Media,
  type Membership,
  type Segment,
  type Table,
  type TableSearch,
  type Version,
} from './segment.js';

interface Section extends Body {
  type: number;
}

const ENDINGS: Record<number, Membership['ending']> = { [TYPE_2.next]: 'next', [TYPE_2.done]: 'done' };

const DESCRIPTOR_SIZE_AT = SECTION_2.offsetOf('descriptorSize');

/** Where the section starts whose descriptor points back at `previous`. */
const startAfter = (previous: bigint): number =>
  previous ? Number(previous) + SECTION_2_SIZE : FILE_HEADER_2.size;

function compressorOf({ header }: Segment): Codec {
  const { major, compression } = FILE_HEADER_2.read(header);
  if (major !== 2) throw unsupported(`EWF version ${major} is unknown`);
  if (compression > COMPRESSION_2.bzip2) throw unsupported(`compression method ${compression} is unknown`);
  return compression === COMPRESSION_2.bzip2 ? bzip2 : zlib;
}

/** The section whose descriptor is `bytes`, read from `at`. */
function parse(segment: Segment, bytes: Buffer, at: number): Section | undefined {
  if (!adlerFollows(bytes, SECTION_2_CHECKED)) return undefined;
  const { type, flags, previous, dataSize } = SECTION_2.read(bytes);
  if (flags & SECTION_ENCRYPTED || type === TYPE_2.keys) {
    throw unsupported('this evidence is encrypted (Ex01): decrypt it with EnCase');
  }
  const start = startAfter(previous);
  return start + Number(dataSize) <= at ? { segment, type, at: start, length: at - start } : undefined;
}

/** The section that ends at `end`. */
async function sectionBefore(segment: Segment, end: number): Promise<Section | undefined> {
  const at = end - SECTION_2_SIZE;
  if (at < FILE_HEADER_2.size) return undefined;
  return parse(segment, await readBytes(segment.file, at, SECTION_2_SIZE, 'a section'), at);
}

/** The chain leads backwards, so the first sections are found by looking for their descriptors. */
async function openingSections(segment: Segment): Promise<Section[]> {
  const bytes = await readBytes(segment.file, 0, Math.min(OPENING_REACH, segment.file.size), 'the start');
  const sections: Section[] = [];
  let start = FILE_HEADER_2.size;
  for (let at = start; at + SECTION_2_SIZE <= bytes.length && sections.length < 2; at++) {
    if (bytes.readUInt32LE(at + DESCRIPTOR_SIZE_AT) !== SECTION_2_SIZE) continue;
    const section = parse(segment, bytes.subarray(at), at);
    if (section?.at !== start) continue;
    sections.push(section);
    start = at + SECTION_2_SIZE;
  }
  return sections;
}

/**
 * Where the last sound descriptor before `end` ends. One in the acquired disk's own data does not
 * count, since its section's length does not fit its place in this file.
 */
async function lastSectionEnd(segment: Segment, end: number): Promise<number | undefined> {
  for (let stop = end; stop - SECTION_2_SIZE >= FILE_HEADER_2.size; stop -= TABLE_REACH) {
    const start = Math.max(0, stop - TABLE_REACH - SECTION_2_SIZE);
    const bytes = await readBytes(segment.file, start, stop - start, 'a section');
    for (let at = bytes.length - SECTION_2_SIZE; at >= 0; at--) {
      if (bytes[at + DESCRIPTOR_SIZE_AT] !== SECTION_2_SIZE || !adlerFollows(bytes, SECTION_2_CHECKED, at))
        continue;
      const { previous, dataSize } = SECTION_2.read(bytes, at);
      const padding = start + at - startAfter(previous) - Number(dataSize);
      if (padding >= 0 && padding < ALIGNMENT_2) return start + at + SECTION_2_SIZE;
    }
    await pause();
  }
  return undefined;
}

/** The sections after the last table, last first. */
async function closingSections(segment: Segment): Promise<Section[]> {
  const sections: Section[] = [];
  while (sections.length < MAX_OTHER_SECTIONS) {
    const section = await sectionBefore(segment, sections.at(-1)?.at ?? segment.file.size);
    if (!section || section.type === TYPE_2.table) break;
    sections.push(section);
  }
  return sections;
}

/** The compression is taken to be zlib. If that is wrong, the chunks fail their checksums. */
async function standInHeader(segment: Segment, number: number): Promise<Buffer | undefined> {
  if (!(await sectionBefore(segment, segment.file.size))) return undefined;
  const header = Buffer.concat([Buffer.from(SIGNATURES[2], 'latin1')], FILE_HEADER_2.size);
  return FILE_HEADER_2.write(header, { major: 2, compression: COMPRESSION_2.zlib, segment: number });
}

const setIdOf = ({ header }: Segment): string => FILE_HEADER_2.read(header).setId.toString('hex');

async function inspect(segment: Segment): Promise<Membership> {
  const last = await sectionBefore(segment, segment.file.size);
  const identity = { 'set identifier': setIdOf(segment), compression: compressorOf(segment).name };
  return { ending: last && ENDINGS[last.type], identity: segment.headless ? {} : identity };
}

async function readFields(sections: Section[], type: number, what: string): Promise<Fields> {
  for (const section of sections.filter((candidate) => candidate.type === type)) {
    const text = await readText(section, compressorOf(section.segment));
    if (text !== undefined) return tabbedFields(text);
    section.segment.note(`its ${what} is damaged`);
  }
  throw damaged(`its ${what} is damaged or missing`);
}

async function readEvidence(sections: Section[], sectorSize: number): Promise<Evidence> {
  const evidence: Evidence = { hashes: {}, acquisitionErrors: [] };
  for (const digest of ['md5', 'sha1'] as const) {
    const section = sections.find(({ type }) => type === TYPE_2[digest]);
    if (!section) continue;
    const bytes = await readChecked(section, DIGEST_SIZES[digest]);
    if (bytes) keepHash(evidence, section.segment, digest, bytes.subarray(0, DIGEST_SIZES[digest]));
    else section.segment.note(`its stored ${DIGEST_NAMES[digest]} is damaged`);
  }
  const errors = sections.find(({ type }) => type === TYPE_2.errors);
  if (errors) evidence.acquisitionErrors = await readAcquisitionErrors(errors, ERRORS_2, sectorSize);
  return evidence;
}

async function describe(segments: Segment[]): Promise<Media> {
  const [first, last] = [segments[0]!, segments.at(-1)!];
  const closing = await closingSections(last);
  // What was written last is best: a stream's size is known only at its end.
  const sections = [...closing, ...(await openingSections(first))];
  if (last !== first) sections.push(...(await openingSections(last)));
  const device = await readFields(sections, TYPE_2.device, 'device information');
  const caseData = await readFields(sections, TYPE_2.case, 'case data');
  const whole = (value = ''): number => (/^\d+$/.test(value) ? Number(value) : 0);
  const mediaType = new Map(Object.entries(DRIVE_TYPES)).get(device.get('dt') ?? '');
  const geometry = geometryOf({
    sectors: whole(device.get('ts')),
    sectorSize: whole(device.get('bp')),
    sectorsPerChunk: whole(caseData.get('sb')),
    chunks: whole(caseData.get('tb')),
    mediaType,
  });
  const facts = caseFacts(2, [caseData, device]);
  if (mediaType) facts.push(['Media type', mediaType]);
  if (!first.headless) facts.push(['Set identifier', setIdOf(first)]);
  return { ...geometry, variant: 'Ex01', facts, evidence: await readEvidence(closing, geometry.sectorSize) };
}

async function tableIn(section: Section): Promise<Table | undefined> {
  const { segment, at, length } = section;
  const bytes = await readChecked(section, TABLE_2_CHECKED);
  if (!bytes) return undefined;
  const { first, count } = TABLE_2.read(bytes);
  if (TABLE_2_SIZE + count * ENTRY_2.size > length) return undefined;
  checkTableSize(segment, count * ENTRY_2.size);
  return { segment, first: Number(first), count, at, end: at + length, base: 0 };
}

function searchTables(segment: Segment): TableSearch {
  return async () => {
    const tables: Table[] = [];
    let broken: string | undefined;
    let [end, others] = [segment.file.size, 0];
    while (end > FILE_HEADER_2.size && tables.length <= MAX_TABLES) {
      const section = ++others <= MAX_OTHER_SECTIONS && (await sectionBefore(segment, end));
      if (!section) {
        broken ??= `it is damaged or cut short before byte ${end}`;
        // These tables record their own place on the disk, so those before the damage hold good.
        const earlier =
          segment.salvaging && others <= MAX_OTHER_SECTIONS && (await lastSectionEnd(segment, end - 1));
        if (!earlier) break;
        end = earlier;
        continue;
      }
      end = section.at;
      if (section.type !== TYPE_2.table) continue;
      const table = await tableIn(section);
      if (table) tables.push(table);
      if (table) others = 0;
      else broken = `the table at byte ${section.at} has a damaged header`;
    }
    return { tables: tables.reverse(), broken };
  };
}

async function loadTable({ segment, count, at, end }: Table, { chunkSize }: Geometry): Promise<Entries> {
  const start = at + TABLE_2_SIZE;
  const entries = await readChecked({ segment, at: start, length: end - start }, count * ENTRY_2.size);
  if (!entries) return { byteLength: 0, count: 0 };
  const compressor = compressorOf(segment);
  const chunk = (index: number): Chunk => {
    const entry = index * ENTRY_2.size;
    const place = Number(entries.readBigUInt64LE(entry));
    const flags = entries.readUInt32LE(entry + ENTRY_2.flagsAt);
    const storedLength = Math.min(
      entries.readUInt32LE(entry + ENTRY_2.lengthAt),
      maxStoredChunkSize(chunkSize),
    );
    if (!(flags & CHUNK_FLAG.compressed)) {
      return { at: place, storedLength, codec: flags & CHUNK_FLAG.checksummed ? checksummed : plain };
    }
    if (!(flags & CHUNK_FLAG.pattern)) return { at: place, storedLength, codec: compressor };
    return place === 0 ? 'zero' : { at: start + entry, storedLength: ENTRY_2.patternSize, codec: pattern };
  };
  return { byteLength: entries.length, count, chunk };
}

export const version2: Version = {
  segmentNumber: (header) => FILE_HEADER_2.read(header).segment,
  standInHeader,
  inspect,
  describe,
  searchTables,
  loadTable,
};
