import { decodeText } from '../../base/text.js';
import { hasMagic, type Sample } from '../../disk/sample.js';
import {
  hasSync,
  HEADERLESS_SECTOR,
  MAX_SHEET_SIZE,
  RAW_SECTOR,
  RAW_WITH_SUBCHANNELS,
  USER_DATA,
} from './layout.js';

const FIRST_LINE = /^\s*((REM|FILE|CATALOG|CDTEXTFILE|TITLE|PERFORMER|SONGWRITER)\b|;|\/\/)/i;
const FILE_LINE = /^[^\S\r\n]*FILE[\s"]/im;
const TRACK_LINE = /^[^\S\r\n]*TRACK\s+\d/im;

export const SHEET_NAME = /\.cue$/i;
export const ISO_NAME = /\.iso$/i;
export const NERO_FOOTERS = [
  { signature: 'NER5', size: 12 },
  { signature: 'NERO', size: 8 },
];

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
  return (
    size > 0 &&
    (fits || (size % USER_DATA === 0 && ISO_NAME.test(name))) &&
    /\.(bin|img|mdf|iso)$/i.test(name)
  );
}

/** Nero's footer, which is as long as its version says. */
export function probeNero({ tail }: Sample): boolean {
  return NERO_FOOTERS.some(({ signature, size }) => hasMagic(tail, signature, tail.length - size));
}
