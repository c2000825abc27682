// A CD's sectors, as ECMA-130 and CD-ROM XA lay them out.
import { KiB } from '../../base/units.js';

/** What a sector of mode 1, or of mode 2 form 1, holds for its user. */
export const USER_DATA = 2048;
/** A whole sector: sync pattern, header, data and error correction. */
export const RAW_SECTOR = 2352;
/** That, followed by its subchannels. */
export const RAW_WITH_SUBCHANNELS = 2448;
/** A sector of mode 2 without its sync pattern and header. */
export const HEADERLESS_SECTOR = 2336;

const SYNC = Buffer.from('00ffffffffffffffffffff00', 'hex');
export const MODE_AT = 15;
export const HEADER_SIZE = 16;
/** Mode 2 has a subheader before its data. */
export const SUBHEADER = { size: 8, submodeAt: 2, form2: 0x20 };
export const FORM_2_DATA = 2324;

/** The sector of a track in which its volume announces itself. */
export const FIRST_DESCRIPTOR = 16;

export const SECTORS_A_SECOND = 75;
/** The usual pause before a track. So the disc's sector 0 has the time 00:02:00. */
export const PREGAP = 2 * SECTORS_A_SECOND;
export const LONGEST_PAUSE = 5 * SECTORS_A_SECOND;
/** The lead-out and lead-in that follow a later session, and those after the first. */
export const SESSION_GAPS = [6750, 11_250] as const;

export const MAX_SHEET_SIZE = 256 * KiB;
export const MAX_TRACKS = 99;
/** How many sheets in a folder are searched for one that names a file. */
export const MAX_SHEETS_SEARCHED = 256;
/** The last sector at which a session may start, which is past the end of the largest Blu-ray disc. */
export const MAX_START = 2 ** 26;
/** Of sectors whose addresses follow each other, in one track. */
export const MAX_SPANS = 100;
export const MAX_DIRECTORY_SECTORS = 16_384;
export const MAX_NERO_INDEX = 256 * KiB;

export function hasSync(bytes: Buffer, at = 0): boolean {
  return at + HEADER_SIZE <= bytes.length && SYNC.compare(bytes, at, at + SYNC.length) === 0;
}

/**
 * Whether a sector with a sync pattern is still scrambled, as a drive's audio commands read it. Scrambling sets
 * the top bit of the header's seconds, and two bits of its mode.
 */
export function isScrambled(sector: Buffer): boolean {
  return sector[SYNC.length + 1]! >= 0x80 && (sector[MODE_AT]! & 0x60) === 0x60;
}

export function sectorsIn(minutes: number, seconds: number, frames: number): number {
  return (minutes * 60 + seconds) * SECTORS_A_SECOND + frames;
}

/** The sector's number on the disc, from the time in its header. */
export function addressOf(sector: Buffer): number {
  const field = (index: number): number => {
    const digits = sector[SYNC.length + index]!;
    return (digits >> 4) * 10 + (digits & 15);
  };
  return sectorsIn(field(0), field(1), field(2)) - PREGAP;
}
