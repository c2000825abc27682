// What a segment's name says of it. An image may have millions, so no string is made of them here.
import { ENCRYPTED_SUFFIX, NAME_STEMS, SIGNATURE_SUFFIX } from './layout.js';

/** A page's number, or else a kind. `auxiliary` is free space, and the hashes, signatures and parity of others. */
export type Role = number | 'field' | 'auxiliary' | 'encrypted';

const ZERO = '0'.charCodeAt(0);
const UNDERSCORE = '_'.charCodeAt(0);

function spells(bytes: Buffer, at: number, text: string): boolean {
  for (let index = 0; index < text.length; index++) {
    if (bytes[at + index] !== text.charCodeAt(index)) return false;
  }
  return true;
}

function endsWith(bytes: Buffer, start: number, end: number, text: string): boolean {
  return end - start >= text.length && spells(bytes, end - text.length, text);
}

/** The role of the segment whose name lies from `start` to `end`. */
export function roleOf(bytes: Buffer, start: number, end: number): Role {
  if (start === end || endsWith(bytes, start, end, SIGNATURE_SUFFIX)) return 'auxiliary';
  if (endsWith(bytes, start, end, ENCRYPTED_SUFFIX)) return 'encrypted';
  for (const stem of NAME_STEMS) {
    if (!spells(bytes, start, stem)) continue;
    let at = start + stem.length;
    let number = 0;
    for (let digit; at < end && (digit = bytes[at]! - ZERO) >= 0 && digit <= 9; at++)
      number = number * 10 + digit;
    if (at === start + stem.length) break;
    if (at === end) return stem === 'parity' ? 'auxiliary' : number;
    if (stem === 'page' && bytes[at] === UNDERSCORE) return 'auxiliary';
  }
  return 'field';
}
