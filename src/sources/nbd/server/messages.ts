// Requests and their replies as bytes. This is the hot path, so the fields are read and written one by one.
import { KiB } from '../../../base/units.js';
import { isZero } from '../../../disk/buffers.js';
import {
  CHUNK,
  CHUNK_DONE,
  CHUNK_TYPE,
  DATA_CHUNK,
  DESCRIPTOR,
  ERROR_CHUNK,
  HOLE_CHUNK,
  MAGIC,
  SIMPLE_REPLY,
  STATUS_CHUNK,
} from '../layout.js';

/** Zeros are looked for in pieces of this size, so that a reply has few chunks. */
const HOLE_STEP = 64 * KiB;
const LONGEST_MESSAGE = 1000;
const HIGH = 2 ** 32;

export interface Request {
  flags: number;
  command: number;
  /** The client's name for the request is any 64 bits. */
  cookieHigh: number;
  cookieLow: number;
  /** Not exact beyond 2^53, where no disk reaches. */
  offset: number;
  length: number;
}

/** Nothing if the bytes are no request. */
export function readRequest(header: Buffer): Request | undefined {
  if (header.readUInt32BE(0) !== MAGIC.request) return undefined;
  return {
    flags: header.readUInt16BE(4),
    command: header.readUInt16BE(6),
    cookieHigh: header.readInt32BE(8),
    cookieLow: header.readInt32BE(12),
    offset: header.readUInt32BE(16) * HIGH + header.readUInt32BE(20),
    length: header.readUInt32BE(24),
  };
}

/** Both kinds of reply have the cookie in one place. The other bytes are left for the caller to fill. */
function replyTo(request: Request, magic: number, size: number): Buffer {
  const bytes = Buffer.allocUnsafe(size);
  bytes.writeUInt32BE(magic, 0);
  bytes.writeInt32BE(request.cookieHigh, 8);
  bytes.writeInt32BE(request.cookieLow, 12);
  return bytes;
}

export function simpleReply(request: Request, error = 0): Buffer {
  const bytes = replyTo(request, MAGIC.simpleReply, SIMPLE_REPLY.size);
  bytes.writeUInt32BE(error, 4);
  return bytes;
}

/** A chunk's header, with room for `own` bytes of its body. `following` more are sent apart from it. */
function chunk(request: Request, type: number, isLast: boolean, own: number, following = 0): Buffer {
  const bytes = replyTo(request, MAGIC.chunk, CHUNK.size + own);
  bytes.writeUInt16BE(isLast ? CHUNK_DONE : 0, 4);
  bytes.writeUInt16BE(type, 6);
  bytes.writeUInt32BE(own + following, 16);
  return bytes;
}

export function emptyChunk(request: Request): Buffer {
  return chunk(request, CHUNK_TYPE.none, true, 0);
}

/** For the bytes of a read from `start` to `end`. Unless they are a hole, they must follow it. */
export function contentChunk(request: Request, start: number, end: number, isHole = false): Buffer {
  const [isLast, offset] = [end === request.length, request.offset + start];
  const bytes = isHole
    ? chunk(request, CHUNK_TYPE.hole, isLast, HOLE_CHUNK.size)
    : chunk(request, CHUNK_TYPE.data, isLast, DATA_CHUNK.size, end - start);
  bytes.writeUInt32BE(Math.floor(offset / HIGH), CHUNK.size);
  bytes.writeUInt32BE(offset % HIGH, CHUNK.size + 4);
  if (isHole) bytes.writeUInt32BE(end - start, CHUNK.size + DATA_CHUNK.size);
  return bytes;
}

/** The whole reply to a read, with holes for its zeros. The bytes are asked, and not the map, which a write may change. */
export function sparseReply(request: Request, data: Buffer): Buffer[] {
  const parts: Buffer[] = [];
  const isHoleAt = (at: number): boolean => isZero(data, at, Math.min(data.length, at + HOLE_STEP));
  let isHole = isHoleAt(0);
  for (let start = 0, end = 0; start < data.length; start = end, isHole = !isHole) {
    do end = Math.min(data.length, end + HOLE_STEP);
    while (end < data.length && isHoleAt(end) === isHole);
    parts.push(contentChunk(request, start, end, isHole));
    if (!isHole) parts.push(end - start === data.length ? data : data.subarray(start, end));
  }
  return parts;
}

export function statusChunk(
  request: Request,
  context: number,
  isLast: boolean,
  ranges: { length: number; state: number }[],
): Buffer {
  const bytes = chunk(
    request,
    CHUNK_TYPE.blockStatus,
    isLast,
    STATUS_CHUNK.size + ranges.length * DESCRIPTOR.size,
  );
  let at = bytes.writeUInt32BE(context, CHUNK.size);
  for (const { length, state } of ranges) at = bytes.writeUInt32BE(state, bytes.writeUInt32BE(length, at));
  return bytes;
}

export function errorChunk(request: Request, error: number, message: string): Buffer {
  const text = Buffer.from(message.slice(0, LONGEST_MESSAGE));
  const bytes = chunk(request, CHUNK_TYPE.error, true, ERROR_CHUNK.size + text.length);
  text.copy(bytes, CHUNK.size + ERROR_CHUNK.size);
  return ERROR_CHUNK.write(bytes, { error, messageLength: text.length }, CHUNK.size);
}
