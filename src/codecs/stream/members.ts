// What follows the end of a stream: padding, another stream of the same kind, or something else.
import { isZero } from '../../disk/buffers.js';
import { damaged } from '../../base/error.js';
import { KiB } from '../../base/units.js';
import type { Input } from './input.js';
import { bytesAfterEnd, type Method, type StreamOptions } from './method.js';

/** Whole headers, in hex: too long to turn up by chance. */
export const GZIP_HEADER = /^1f8b08[01].{9}0[024](0.|1[0-3]|ff)/;
export const BZIP2_HEADER = /^425a683[1-9]314159265359/;
export const LZIP_HEADER = /^4c5a49500[01]..00/;

interface Concatenation {
  magic: Buffer;
  header: RegExp;
  /** Whether `tail` may be the end of a stream of `length` bytes. */
  mayEnd(tail: Buffer, length: number): boolean;
}

/** Longer than any signature. */
const LONGEST_TRAILER = 64 * KiB;
const TAIL_LENGTH = 11;
export const HIGHEST_DEFLATE_RATIO = 1032;
const BZIP2_END = 0x177245385090n;

/** A gzip member ends in the size of its data. */
function mayEndGzip(tail: Buffer, length: number): boolean {
  return tail.readUInt32LE(TAIL_LENGTH - 4) <= HIGHEST_DEFLATE_RATIO * Math.min(length, LONGEST_TRAILER);
}

/** A bzip2 stream ends in a mark, a CRC, and up to seven bits of padding. */
export function mayEndBzip2(tail: Buffer): boolean {
  const bits = BigInt(`0x${tail.subarray(-TAIL_LENGTH).toString('hex')}`) >> 32n;
  return [0n, 1n, 2n, 3n, 4n, 5n, 6n, 7n].some(
    (padding) => BigInt.asUintN(48, bits >> padding) === BZIP2_END,
  );
}

/** An lzip member ends in its own length. */
function mayEndLzip(tail: Buffer, length: number): boolean {
  return tail.readUInt32LE(TAIL_LENGTH - 8) <= length;
}

/** Their own programs ignore bytes after the last stream, and signed firmware images rely on that. */
const TOLERANT = new Map<Method, Concatenation>([
  ['gzip', { magic: Buffer.from('1f8b08', 'hex'), header: GZIP_HEADER, mayEnd: mayEndGzip }],
  ['bzip2', { magic: Buffer.from('BZh'), header: BZIP2_HEADER, mayEnd: mayEndBzip2 }],
  ['lzip', { magic: Buffer.from('LZIP'), header: LZIP_HEADER, mayEnd: mayEndLzip }],
]);
const HEADER_LENGTH = 10;

/** Returns whether anything else follows. */
export async function skipZeros(input: Input): Promise<boolean> {
  for (let bytes; (bytes = await input.peek()).length > 0; input.skip(bytes.length)) {
    if (isZero(bytes)) continue;
    input.skip(bytes.findIndex(Boolean));
    return true;
  }
  return false;
}

/** Passes the rest of the input, and returns its last bytes. Throws if a stream starts somewhere in it. */
async function skipToEnd(input: Input, { magic, header }: Concatenation): Promise<Buffer> {
  let tail = Buffer.alloc(TAIL_LENGTH);
  for (let bytes; (bytes = await input.peek(HEADER_LENGTH)).length > 0;) {
    for (let at = 0; (at = bytes.indexOf(magic, at)) >= 0; at++) {
      if (header.test(bytes.toString('hex', at, at + HEADER_LENGTH)))
        throw damaged('a part in the middle is not compressed data');
    }
    const passed = bytes.subarray(
      0,
      bytes.length < HEADER_LENGTH ? bytes.length : bytes.length - HEADER_LENGTH + 1,
    );
    tail = Buffer.concat([tail, passed.subarray(-TAIL_LENGTH)]).subarray(-TAIL_LENGTH);
    input.skip(passed.length);
  }
  return tail;
}

/** Moves to the next stream, and says whether there is one. A stream with a damaged start must not pass for the end. */
export async function nextMember(
  method: Method,
  input: Input,
  { note, alone }: StreamOptions,
): Promise<boolean> {
  if (alone && (await skipZeros(input))) throw bytesAfterEnd();
  const tolerant = TOLERANT.get(method);
  if (method === 'xz') return skipZeros(input);
  if (!tolerant) return method === 'zstd' && (await input.peek()).length > 0;
  const end = input.position;
  const { magic } = tolerant;
  const nearlyMagic = (bytes: Buffer): boolean =>
    magic.filter((byte, index) => byte === bytes[index]).length >= Math.min(2, bytes.length || 1);
  if (nearlyMagic(await input.peek(magic.length))) return true;
  if (!(await skipZeros(input))) return false;
  const start = input.position;
  const tail = await skipToEnd(input, tolerant);
  const ignored = `the ${input.position - end} bytes after the end of its compressed data are ignored`;
  const mayBeStream = input.position - start > LONGEST_TRAILER || tolerant.mayEnd(tail, input.position - end);
  note?.(
    mayBeStream ? `${ignored}; they may be a further part whose start is damaged` : { harmless: ignored },
  );
  return false;
}
