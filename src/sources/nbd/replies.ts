// Parses the server's replies as they arrive. Data is copied once, into the buffer of whoever asked.
import { constants } from 'node:os';
import { fromErrno, VdmountError } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { TransientError } from '../remote/object.js';
import type { Terms } from './handshake.js';
import {
  CHUNK,
  CHUNK_DONE,
  CHUNK_IS_ERROR,
  CHUNK_TYPE,
  COMMAND,
  DATA_CHUNK,
  DESCRIPTOR,
  ERROR,
  ERROR_CHUNK,
  HOLE_CHUNK,
  MAGIC,
  MAX_STRING,
  SIMPLE_REPLY,
  STATUS_CHUNK,
} from './layout.js';
import { protocolViolation } from './wire.js';

/** Separate stretches that one reply may have delivered before they join up. */
const MAX_STRETCHES = 4096;
const MAX_ERROR_CHUNKS = 8192;
const MAX_ERROR_LENGTH = 2 * MAX_STRING;
/** The protocol's limit for one chunk. Only the first are kept: the caller asks again for the rest. */
const MAX_DESCRIPTORS = 2 ** 20;
const KEPT_DESCRIPTORS = 8192;

export type Descriptor = { length: number; state: number };

export interface Request {
  command: number;
  offset: number;
  length: number;
  /** Takes the part of a read from `intoOffset` on. Unset when the caller has stopped waiting. */
  into?: Buffer;
  intoOffset?: number;
  /** The answer to a block status request, by context. */
  status?: Map<string, Descriptor[]>;
}

export interface Pending extends Request {
  /** What the chunks of a read have covered: in order, and with neighbours joined. */
  covered: { start: number; end: number }[];
  errorChunks: number;
  error?: VdmountError;
  /** Checks for a stall since the last bytes of the reply. */
  quiet: number;
}

export interface Requests {
  find(cookie: number): Pending | undefined;
  /** The reply is complete. */
  finish(cookie: number): void;
}

/** What the parser waits for: `length` bytes, which go to `take` in pieces. */
interface Want {
  length: number;
  take(bytes: Buffer, done: number): void;
}
type Parsing<T = void> = Generator<Want, T, void>;

function serverError(value: number, message: string): VdmountError {
  const names = Object.keys(ERROR) as (keyof typeof ERROR)[];
  const name = names.find((key) => ERROR[key] === value) ?? 'EINVAL';
  if (name === 'ESHUTDOWN') return new TransientError('ECONNRESET', 'the NBD server is shutting down');
  const { reason } = fromErrno(-constants.errno[name]);
  const text = `the NBD server reports: ${reason}${message && ` (${printable(message)})`}`;
  if (name === 'ENOMEM') return new TransientError('EIO', text);
  return new VdmountError(name === 'ENOSPC' || name === 'EPERM' ? name : 'EIO', text, {
    failure: name === 'EIO' ? 'unreadable' : undefined,
  });
}

function* fill(target: Buffer): Parsing<Buffer> {
  yield { length: target.length, take: (bytes, done) => bytes.copy(target, done) };
  return target;
}

/** Notes that a chunk covers a range, which must lie in the request and be new. */
function markCovered({ covered, ...request }: Pending, start: number, length: number): void {
  const end = start + length;
  if (request.command !== COMMAND.read) throw protocolViolation('it sent data that was not asked for');
  if (length <= 0 || start < request.offset || end > request.offset + request.length) {
    throw protocolViolation('a chunk lies outside the range that was asked for');
  }
  const index = covered.findLastIndex((stretch) => stretch.start < end);
  const [before, after] = [covered[index], covered[index + 1]];
  if (before && before.end > start) throw protocolViolation('two chunks overlap');
  if (before?.end === start) before.end = after?.start === end ? covered.splice(index + 1, 1)[0]!.end : end;
  else if (after?.start === end) after.start = start;
  else covered.splice(index + 1, 0, { start, end });
  if (covered.length > MAX_STRETCHES) throw protocolViolation('a reply comes in too many pieces');
}

/** Puts `bytes`, or zeros, where they belong. A request may be wider than its buffer, for alignment. */
function deliver({ into, intoOffset = 0 }: Pending, offset: number, length: number, bytes?: Buffer): void {
  const at = offset - intoOffset;
  const [start, end] = [Math.max(0, at), Math.min(into?.length ?? 0, at + length)];
  if (!into || start >= end) return;
  if (bytes) bytes.copy(into, start, start - at, end - at);
  else into.fill(0, start, end);
}

function* data(request: Pending, offset: number, length: number): Parsing {
  markCovered(request, offset, length);
  yield {
    length,
    take(bytes, done) {
      request.quiet = 0;
      deliver(request, offset + done, bytes.length, bytes);
    },
  };
}

function* errorChunk(request: Pending, length: number): Parsing {
  if (length < ERROR_CHUNK.size || length > MAX_ERROR_LENGTH || ++request.errorChunks > MAX_ERROR_CHUNKS) {
    throw protocolViolation('an error chunk is malformed');
  }
  const payload = yield* fill(Buffer.alloc(length));
  const { error, messageLength } = ERROR_CHUNK.read(payload);
  const end = ERROR_CHUNK.size + messageLength;
  if (end > length) throw protocolViolation('an error message is longer than its chunk');
  request.error ??= serverError(error, payload.toString('utf8', ERROR_CHUNK.size, end));
}

function* statusChunk({ status }: Pending, length: number, terms: Terms): Parsing {
  const count = (length - STATUS_CHUNK.size) / DESCRIPTOR.size;
  if (!status || !Number.isInteger(count) || count < 1 || count > MAX_DESCRIPTORS) {
    throw protocolViolation('a block status chunk is malformed');
  }
  const kept = Math.min(count, KEPT_DESCRIPTORS);
  const payload = yield* fill(Buffer.alloc(STATUS_CHUNK.size + kept * DESCRIPTOR.size));
  yield { length: length - payload.length, take() {} };
  const context = terms.contexts.get(STATUS_CHUNK.read(payload).context);
  if (context === undefined || status.has(context))
    throw protocolViolation('block status names a wrong context');
  const descriptors = Array.from({ length: kept }, (_, index) =>
    DESCRIPTOR.read(payload, STATUS_CHUNK.size + index * DESCRIPTOR.size),
  );
  if (descriptors.some((extent) => extent.length === 0)) throw protocolViolation('an extent is empty');
  status.set(context, descriptors);
}

function checkComplete({ command, covered, length, status, error }: Pending, terms: Terms): void {
  if (error) return;
  if (command === COMMAND.read && !(covered[0] && covered[0].end - covered[0].start === length)) {
    throw protocolViolation('a reply leaves part of the range out');
  }
  if (status && status.size < terms.contexts.size) throw protocolViolation('a reply holds no block status');
}

function* parse(terms: Terms, requests: Requests): Parsing<never> {
  const header = Buffer.alloc(CHUNK.size);
  const [common, rest] = [header.subarray(0, SIMPLE_REPLY.size), header.subarray(SIMPLE_REPLY.size)];
  const fields = Buffer.alloc(HOLE_CHUNK.size);
  const dataFields = fields.subarray(0, DATA_CHUNK.size);
  for (;;) {
    const magic = (yield* fill(common)).readUInt32BE(0);
    if (magic !== MAGIC.simpleReply && !(magic === MAGIC.chunk && terms.structured)) {
      throw protocolViolation('a reply starts with the wrong magic number');
    }
    const { error, cookie } = SIMPLE_REPLY.read(common);
    const request = requests.find(cookie);
    if (!request) throw protocolViolation('a reply fits no request');
    request.quiet = 0;
    if (magic === MAGIC.simpleReply) {
      if (error) request.error ??= serverError(error, '');
      else if (request.command === COMMAND.read && !terms.structured) {
        yield* data(request, request.offset, request.length);
      }
    } else {
      yield* fill(rest);
      const { flags, type, length } = CHUNK.read(header);
      if (type & CHUNK_IS_ERROR) {
        yield* errorChunk(request, length);
      } else if (type === CHUNK_TYPE.data && length > DATA_CHUNK.size) {
        yield* data(request, DATA_CHUNK.read(yield* fill(dataFields)).offset, length - DATA_CHUNK.size);
      } else if (type === CHUNK_TYPE.hole && length === HOLE_CHUNK.size) {
        const hole = HOLE_CHUNK.read(yield* fill(fields));
        markCovered(request, hole.offset, hole.length);
        deliver(request, hole.offset, hole.length);
      } else if (type === CHUNK_TYPE.blockStatus) {
        yield* statusChunk(request, length, terms);
      } else if (type !== CHUNK_TYPE.none || length > 0 || !(flags & CHUNK_DONE)) {
        throw protocolViolation(`a chunk of type ${type} and ${length} bytes makes no sense`);
      }
      if (!(flags & CHUNK_DONE)) continue;
    }
    checkComplete(request, terms);
    requests.finish(cookie);
  }
}

/** A function to feed the stream to. Once it has thrown, the stream is of no more use. */
export function replyParser(terms: Terms, requests: Requests): (bytes: Buffer) => void {
  const parser = parse(terms, requests);
  let want = parser.next().value;
  let done = 0;
  return (bytes) => {
    for (let at = 0; at < bytes.length;) {
      const count = Math.min(want.length - done, bytes.length - at);
      want.take(bytes.subarray(at, at + count), done);
      at += count;
      for (done += count; done === want.length; done = 0) want = parser.next().value;
    }
  };
}
