import { decodeText } from '../../base/text.js';
import type { Sample } from '../../disk/sample.js';
import { hasSync, HEADERLESS_SECTOR, MAX_SHEET_SIZE, RAW_SECTOR, RAW_WITH_SUBCHANNELS } from './layout.js';

const FIRST_LINE = /^\s*((REM|FILE|CATALOG|CDTEXTFILE|TITLE|PERFORMER|SONGWRITER)\b|;|\/\/)/i;
const FILE_LINE = /^[^\S\r\n]*FILE[\s"]/im;
const TRACK_LINE = /^[^\S\r\n]*TRACK\s+\d/im;

export const SHEET_NAME = /\.cue$/i;

export function isSheet({ head, size, name }: Sample): boolean {
  if (size > MAX_SHEET_SIZE || hasSync(head)) return false;
  // All commands are ASCII, so this shows them in any encoding.
  const text = decodeText(head.subarray(0, size)).replace(/\0(?!\0)/g, '');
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
