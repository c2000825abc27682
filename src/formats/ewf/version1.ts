// E01 and s01.
import { isZero } from '../../disk/buffers.js';
import { ADLER_SIZE, adlerFollows, zlib } from '../../codecs/block.js';
import { damaged } from '../../base/error.js';
import type { RecordOf } from '../../base/struct.js';
import { DIGEST_SIZES, type Evidence } from '../format.js';
import { hasMagic } from '../../disk/sample.js';
import { loadTable } from './entries.js';
import {
  DIGEST,
  DIGEST_CHECKED,
  ERRORS,
  FILE_HEADER,
  HASH,
  HASH_CHECKED,
  MEDIA_TYPES,
  SECTION_SIZE,
  SHORT_VOLUME,
  SHORT_VOLUME_CHECKED,
  SMART_SIGNATURE,
  VOLUME,
  VOLUME_CHECKED,
} from './layout.js';
import { SIGNATURES } from './probe.js';
import {
  caseFacts,
  keepHash,
  readAcquisitionErrors,
  readBody,
  readChecked,
  readText,
  tabbedFields,
  xmlFields,
  type Body,
  type Digest,
  type Fields,
} from './records.js';
import { bodyOf, closingSections, isEnding, openingSections, sectionAt, type Section } from './sections.js';
import { geometryOf, type Media, type Membership, type Segment, type Version } from './segment.js';
import { searchTables } from './tables.js';

type VolumeSection = Omit<RecordOf<typeof SHORT_VOLUME>, 'signature'> &
  Partial<RecordOf<typeof VOLUME> & RecordOf<typeof SHORT_VOLUME>>;

/** The sections with case data, best first: the plain header cannot hold every letter. */
const HEADERS = { header2: tabbedFields, xheader: xmlFields, header: tabbedFields };

async function readVolume(segment: Segment, sections: Section[]): Promise<VolumeSection | undefined> {
  const section = sections.find(({ type }) => /^(volume|disk|data)$/.test(type));
  if (!section) return undefined;
  const body = bodyOf(segment, section);
  const [record, length] =
    body.length > VOLUME_CHECKED ? [VOLUME, VOLUME_CHECKED] : [SHORT_VOLUME, SHORT_VOLUME_CHECKED];
  const bytes = await readBody(body, length + ADLER_SIZE);
  // Logicube's imagers leave the checksum of a data section at zero.
  const unchecked =
    section.type === 'data' && bytes.length === length + ADLER_SIZE && bytes.readUInt32LE(length) === 0;
  return unchecked || adlerFollows(bytes, length) ? record.read(bytes) : undefined;
}

/** Only the original format and SMART have the short volume section, with its signature. */
function variantOf({ signature }: VolumeSection): string {
  if (!signature) return 'E01';
  return hasMagic(signature, SMART_SIGNATURE) ? 's01' : 'e01';
}

const setIdOf = ({ setId }: VolumeSection): string | undefined =>
  setId && !isZero(setId) ? setId.toString('hex') : undefined;

async function inspect(segment: Segment): Promise<Membership> {
  const volume = await readVolume(segment, await openingSections(segment));
  let last = await sectionAt(segment, segment.file.size - SECTION_SIZE);
  if (!isEnding(last)) last = (await closingSections(segment)).at(-1);
  // A tool that did not know the size beforehand may leave zeros.
  const identity = volume && {
    'set identifier': setIdOf(volume),
    'sector count': volume.sectors || undefined,
    'sector size': volume.sectorSize || undefined,
    'count of sectors in a chunk': volume.sectorsPerChunk || undefined,
  };
  return { ending: isEnding(last) ? last.type : undefined, identity: identity ?? {} };
}

async function readHeaders(segment: Segment, sections: Section[]): Promise<Fields[]> {
  const sources: Fields[] = [];
  for (const [name, parse] of Object.entries(HEADERS)) {
    for (const section of sections.filter(({ type }) => type === name)) {
      const text = await readText(bodyOf(segment, section), zlib);
      if (text === undefined) {
        segment.note(`the ${name} section at byte ${section.at} is damaged`);
        continue;
      }
      sources.push(parse(text));
      break;
    }
  }
  return sources;
}

type Hashes = Partial<Record<Digest, Buffer>>;

const HASH_READERS = new Map<string, (body: Body) => Promise<Hashes | undefined>>([
  ['hash', (body) => readChecked(body, HASH_CHECKED).then((bytes) => bytes && HASH.read(bytes))],
  ['digest', (body) => readChecked(body, DIGEST_CHECKED).then((bytes) => bytes && DIGEST.read(bytes))],
  ['xhash', (body) => readText(body, zlib).then((text) => (text ? xmlHashes(text) : undefined))],
]);

function xmlHashes(text: string): Hashes {
  const fields = xmlFields(text);
  return Object.fromEntries(
    Object.entries(DIGEST_SIZES).flatMap(([digest, size]) => {
      const bytes = Buffer.from(fields.get(digest) ?? '', 'hex');
      return bytes.length === size ? [[digest, bytes]] : [];
    }),
  );
}

async function readEvidence(segment: Segment, sections: Section[], sectorSize: number): Promise<Evidence> {
  const evidence: Evidence = { hashes: {}, acquisitionErrors: [] };
  for (const section of sections) {
    const reader = HASH_READERS.get(section.type);
    if (!reader) continue;
    const hashes = await reader(bodyOf(segment, section));
    if (!hashes) segment.note(`its ${section.type} section is damaged`);
    for (const [digest, bytes] of Object.entries(hashes ?? {}))
      keepHash(evidence, segment, digest as Digest, bytes);
  }
  const errors = sections.findLast(({ type }) => type === 'error2');
  if (errors)
    evidence.acquisitionErrors = await readAcquisitionErrors(bodyOf(segment, errors), ERRORS, sectorSize);
  return evidence;
}

async function standInHeader(segment: Segment, number: number): Promise<Buffer | undefined> {
  const last = await sectionAt(segment, segment.file.size - SECTION_SIZE);
  if (!isEnding(last) && (await openingSections(segment)).length === 0) return undefined;
  const header = Buffer.concat([Buffer.from(SIGNATURES[1], 'latin1')], FILE_HEADER.size);
  return FILE_HEADER.write(header, { segment: number });
}

async function describe(segments: Segment[]): Promise<Media> {
  const [first, last] = [segments[0]!, segments.at(-1)!];
  const [opening, closing] = [await openingSections(first), await closingSections(last)];
  let volume = await readVolume(first, opening);
  if (!volume) {
    // The data section repeats it: at the start of a later segment, or at the end of the only one.
    if (first === last) volume = await readVolume(last, closing);
    for (const later of segments.slice(1).reverse())
      volume ??= await readVolume(later, await openingSections(later));
    if (!volume) throw damaged('its volume section, which gives the size of the disk, is damaged or missing');
    first.note('its volume section is damaged; the copy in the data section is used');
  }
  const mediaType = MEDIA_TYPES[volume.mediaType ?? -1];
  const geometry = geometryOf({ ...volume, mediaType });
  const facts = caseFacts(1, await readHeaders(first, opening));
  const setId = setIdOf(volume);
  if (mediaType) facts.push(['Media type', mediaType]);
  if (setId) facts.push(['Set identifier', setId]);
  const evidence = await readEvidence(last, closing, geometry.sectorSize);
  return { ...geometry, bareTables: !!volume.signature, variant: variantOf(volume), facts, evidence };
}

export const version1: Version = {
  segmentNumber: (header) => FILE_HEADER.read(header).segment,
  standInHeader,
  inspect,
  describe,
  searchTables,
  loadTable,
};
