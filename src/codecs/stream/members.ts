// What follows the end of a stream: padding, another stream of the same kind, or something else.
import { isZero } from '../../disk/buffers.js';
import { damaged } from '../../base/error.js';
import type { Input } from './input.js';
import type { Method, StreamOptions } from './method.js';

/** Whole headers, in hex: too long to turn up by chance. */
export const GZIP_HEADER = /^1f8b08[01].{9}0[024](0.|1[0-3]|ff)/;
export const BZIP2_HEADER = /^425a683[1-9]314159265359/;

interface Concatenation {
  magic: Buffer;
  header: RegExp;
}

/** Their own programs ignore bytes after the last stream, and signed firmware images rely on that. */
const TOLERANT = new Map<Method, Concatenation>([
  ['gzip', { magic: Buffer.from('1f8b08', 'hex'), header: GZIP_HEADER }],
  ['bzip2', { magic: Buffer.from('BZh'), header: BZIP2_HEADER }],
]);
const HEADER_LENGTH = 10;

/** Returns whether anything else follows. */
async function skipZeros(input: Input): Promise<boolean> {
  for (let bytes; (bytes = await input.peek()).length > 0; input.skip(bytes.length)) {
    if (isZero(bytes)) continue;
    input.skip(bytes.findIndex(Boolean));
    return true;
  }
  return false;
}

/** Passes the rest of the input, unless a stream starts somewhere in it. */
async function holdsStream(input: Input, { magic, header }: Concatenation): Promise<boolean> {
  for (let bytes; (bytes = await input.peek(HEADER_LENGTH)).length > 0;) {
    for (let at = 0; (at = bytes.indexOf(magic, at)) >= 0; at++) {
      if (header.test(bytes.toString('hex', at, at + HEADER_LENGTH))) return true;
    }
    input.skip(bytes.length < HEADER_LENGTH ? bytes.length : bytes.length - HEADER_LENGTH + 1);
  }
  return false;
}

/** Moves to the next stream, and says whether there is one. A stream with a damaged start must not pass for the end. */
export async function nextMember(
  method: Method,
  input: Input,
  note: StreamOptions['note'],
): Promise<boolean> {
  const tolerant = TOLERANT.get(method);
  if (method === 'xz') return skipZeros(input);
  if (!tolerant) return method === 'zstd' && (await input.peek()).length > 0;
  const end = input.position;
  const { magic } = tolerant;
  const nearlyMagic = (bytes: Buffer): boolean =>
    magic.filter((byte, index) => byte === bytes[index]).length >= Math.min(2, bytes.length || 1);
  if (nearlyMagic(await input.peek(magic.length))) return true;
  if (!(await skipZeros(input))) return false;
  if (await holdsStream(input, tolerant)) throw damaged('a part in the middle is not compressed data');
  note?.(`the ${input.position - end} bytes after the end of its compressed data are ignored`);
  return false;
}
