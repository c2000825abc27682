// What the examiner and the acquiring tool recorded: case data, hashes and unreadable sectors.
import { isZero } from '../../disk/buffers.js';
import { ADLER_SIZE, adlerFollows } from '../../codecs/block.js';
import type { Codec } from '../../disk/packed/codec.js';
import { readBytes } from '../../disk/io.js';
import { recordedText } from '../../base/encodings.js';
import type { Evidence } from '../format.js';
import { expand } from './codecs.js';
import { MAX_ACQUISITION_ERRORS, MAX_TEXT_BYTES, type ERRORS, type ERRORS_2 } from './layout.js';
import type { Media, Segment } from './segment.js';

export type Fields = Map<string, string>;
export type Digest = keyof Evidence['hashes'];

/** The bytes of a section's data. */
export interface Body {
  segment: Segment;
  at: number;
  length: number;
}

/** Each fact, and its tags in version 1, in version 2 and in EWF-X's XML. */
const CASE_FACTS = [
  ['Case number', 'c', 'cn', 'case_number'],
  ['Evidence number', 'n', 'en', 'evidence_number'],
  ['Description', 'a', 'nm', 'description'],
  ['Examiner', 'e', 'ex', 'examiner_name'],
  ['Notes', 't', 'nt', 'notes'],
  ['Acquired', 'm', 'tt', 'acquiry_date'],
  ['System date', 'u', 'at', 'system_date'],
  ['Acquisition software', 'av', 'av', 'acquiry_software_version'],
  ['Acquisition system', 'ov', 'os', 'acquiry_operating_system'],
  ['Device model', 'md', 'md', 'model'],
  ['Device serial number', 'sn', 'sn', 'serial_number'],
  ['Device label', 'l', 'lb', 'device_label'],
] as const;
const DATES = ['Acquired', 'System date'];

export const DIGEST_NAMES: Record<Digest, string> = { md5: 'MD5', sha1: 'SHA-1', sha256: 'SHA-256' };

/** The first `length` bytes of a section, if it has them and the checksum after them is right. */
export async function readChecked(body: Body, length: number): Promise<Buffer | undefined> {
  const bytes = await readBody(body, length + ADLER_SIZE);
  return adlerFollows(bytes, length) ? bytes : undefined;
}

export function readBody({ segment, at, length }: Body, most: number): Promise<Buffer> {
  return readBytes(segment.file, at, Math.min(length, most), 'a section');
}

export async function readText(body: Body, codec: Codec): Promise<string | undefined> {
  const bytes = await expand(codec, await readBody(body, MAX_TEXT_BYTES), MAX_TEXT_BYTES);
  // The oldest header is in whatever code page the examiner's machine had, and does not say which.
  return bytes && recordedText(bytes).text;
}

/** The third line holds tags, and the fourth their values. */
export function tabbedFields(text: string): Fields {
  const [tags = [], values = []] = text
    .split(/\r?\n/, 4)
    .slice(2)
    .map((line) => line.split('\t', 100));
  const unescape = (value = ''): string =>
    value.replaceAll('\x01', '\n').replaceAll('\x02', '\r').replaceAll('\x03', '\t');
  return new Map(tags.map((tag, index) => [tag, unescape(values[index])]));
}

const ENTITIES: Record<string, string> = { lt: '<', gt: '>', amp: '&', quot: '"', apos: "'" };

/** EWF-X writes one flat list of elements. */
export function xmlFields(text: string): Fields {
  const fields: Fields = new Map();
  for (const [, tag, value] of text.matchAll(/<(\w{1,40})>([^<]*)<\//g)) {
    const plain = value!.replace(/&(lt|gt|amp|quot|apos);/g, (_, name: string) => ENTITIES[name]!);
    if (fields.set(tag!.toLowerCase(), plain).size >= 100) break;
  }
  return fields;
}

/** Seconds since 1970, or six numbers in the acquiring machine's unrecorded time zone. */
function formatDate(value: string): string {
  if (/^\d{1,11}$/.test(value)) {
    return Number(value) ? new Date(Number(value) * 1000).toISOString().replace('.000', '') : '';
  }
  if (!/^\d{4}( \d\d?){5}$/.test(value)) return value;
  const parts = value.split(' ').map((part) => part.padStart(2, '0'));
  return `${parts.slice(0, 3).join('-')} ${parts.slice(3).join(':')}`;
}

/** The case data, each fact from the first of `sources` that has it. */
export function caseFacts(version: 1 | 2, sources: Fields[]): Media['facts'] {
  return CASE_FACTS.flatMap((row): Media['facts'] => {
    const found = sources.map((fields) => (fields.get(row[version]) ?? fields.get(row[3]))?.trim());
    // Where winen leaves a date empty in header2, it puts the start of 1970 into the plain header.
    const value = DATES.includes(row[0])
      ? formatDate(found.find((text) => text !== undefined) ?? '')
      : found.find(Boolean);
    return value ? [[row[0], value]] : [];
  });
}

/** Keeps a stored digest. One of zeros means that none was computed. */
export function keepHash({ hashes }: Evidence, segment: Segment, digest: Digest, bytes: Buffer): void {
  if (isZero(bytes)) return;
  const hex = bytes.toString('hex');
  if ((hashes[digest] ??= hex) !== hex) {
    segment.note(`it stores two different ${DIGEST_NAMES[digest]} hashes, ${hashes[digest]} and ${hex}`);
  }
}

export async function readAcquisitionErrors(
  body: Body,
  { headerChecked, entriesAt, entrySize, entry }: typeof ERRORS | typeof ERRORS_2,
  sectorSize: number,
): Promise<Evidence['acquisitionErrors']> {
  const count = (await readChecked(body, headerChecked))?.readUInt32LE(0) ?? -1;
  if (count === 0) return [];
  if (count > MAX_ACQUISITION_ERRORS) {
    body.segment.note(
      `it lists ${count} acquisition errors, more than the ${MAX_ACQUISITION_ERRORS} that are read`,
    );
    return [];
  }
  const list = { ...body, at: body.at + entriesAt, length: body.length - entriesAt };
  const bytes = count > 0 && list.length > 0 && (await readChecked(list, count * entrySize));
  if (!bytes) {
    body.segment.note('its list of acquisition errors is damaged');
    return [];
  }
  return Array.from({ length: count }, (_, index) => {
    const { sector, sectors } = entry.read(bytes, index * entrySize);
    return { offset: sector * sectorSize, length: sectors * sectorSize };
  });
}
