import { decodeText } from '../../base/text.js';
import type { Sample } from '../../disk/sample.js';
import { hasSync, HEADERLESS_SECTOR, MAX_SHEET_SIZE, RAW_SECTOR, RAW_WITH_SUBCHANNELS } from './layout.js';

const FIRST_LINE = /^\s*((REM|FILE|CATALOG|CDTEXTFILE|TITLE|PERFORMER|SONGWRITER)\b|;|\/\/)/i;
const FILE_LINE = /^[^\S\r\n]*FILE[\s"]/im;
const TRACK_LINE = /^[^\S\r\n]*TRACK\s+\d/im;

export const SHEET_NAME = /\.cue$/i;

/** The text of a sheet in UTF-16, which shows without its byte-order mark too: all commands are ASCII. */
export function wideText(bytes: Buffer): string | undefined {
  if (/^(fffe|feff)/.test(bytes.toString('hex', 0, 2))) return decodeText(bytes);
  if (bytes[0] && bytes[1] === 0) return new TextDecoder('utf-16le').decode(bytes);
  return bytes[0] === 0 && bytes[1] ? new TextDecoder('utf-16be').decode(bytes) : undefined;
}

export function isSheet({ head, size, name }: Sample): boolean {
  if (size > MAX_SHEET_SIZE || hasSync(head)) return false;
  const start = head.subarray(0, size);
  const text = wideText(start) ?? decodeText(start);
  const signs = [FIRST_LINE.test(text), FILE_LINE.test(text) && TRACK_LINE.test(text), SHEET_NAME.test(name)];
  return signs.filter(Boolean).length >= 2;
}

export function probeCue(sample: Sample): boolean {
  return hasSync(sample.head) || isSheet(sample);
}

/** Whether a file that starts with no sync pattern is worth a closer look: audio and some data tracks have none. */
export function mayHoldTracks({ name, size }: Sample): boolean {
  const fits = [RAW_SECTOR, HEADERLESS_SECTOR, RAW_WITH_SUBCHANNELS].some((sector) => size % sector === 0);
  return size > 0 && fits && /\.(bin|img|mdf)$/i.test(name);
}
