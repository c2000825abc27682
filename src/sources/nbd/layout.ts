// The NBD protocol's messages and numbers.
import { struct } from '../../base/struct.js';

export const MAGIC = {
  greeting: 0x4e42444d41474943n,
  oldstyle: 0x00420281861253n,
  option: 0x49484156454f5054n,
  optionReply: 0x3e889045565a9n,
  request: 0x25609513,
  simpleReply: 0x67446698,
  chunk: 0x668e33ef,
};

export const HANDSHAKE_FLAG = { fixedNewstyle: 1, noZeroes: 2 };
export const EXPORT_FLAG = {
  hasFlags: 1,
  readOnly: 2,
  flush: 4,
  forceUnitAccess: 8,
  trim: 32,
  writeZeroes: 64,
  dontFragment: 128,
  multiConnection: 256,
  cache: 1024,
  fastZero: 2048,
};
export const OPTION = {
  exportName: 1,
  abort: 2,
  list: 3,
  startTls: 5,
  info: 6,
  go: 7,
  structured: 8,
  listContexts: 9,
  setContext: 10,
};
export const REPLY = { ack: 1, server: 2, info: 3, context: 4 };
/** Every reply type from this one up is an error. */
export const REPLY_ERROR = 2 ** 31;
export const REFUSAL = {
  unsupported: REPLY_ERROR + 1,
  policy: REPLY_ERROR + 2,
  invalid: REPLY_ERROR + 3,
  tlsRequired: REPLY_ERROR + 5,
  unknownExport: REPLY_ERROR + 6,
  shutdown: REPLY_ERROR + 7,
  tooBig: REPLY_ERROR + 9,
};
export const INFO = { export: 0, name: 1, blockSize: 3 };
export const COMMAND = {
  read: 0,
  write: 1,
  disconnect: 2,
  flush: 3,
  trim: 4,
  cache: 5,
  writeZeroes: 6,
  blockStatus: 7,
};
export const COMMAND_FLAG = { forceUnitAccess: 1, noHole: 2, dontFragment: 4, onlyOne: 8, fastZero: 16 };
export const CHUNK_TYPE = { none: 0, data: 1, hole: 2, blockStatus: 5, error: 0x8001 };
export const CHUNK_IS_ERROR = 0x8000;
export const CHUNK_DONE = 1;

export const ERROR = {
  EPERM: 1,
  EIO: 5,
  ENOMEM: 12,
  EINVAL: 22,
  ENOSPC: 28,
  EOVERFLOW: 75,
  ENOTSUP: 95,
  ESHUTDOWN: 108,
};

export const ALLOCATION_CONTEXT = 'base:allocation';
/** In the allocation context. The flag beside it, "hole", promises nothing about the content. */
export const STATE_ZERO = 2;
export const STATE_HOLE = 1;
/** With a bitmap's name after it, QEMU's context whose value is 1 where the bitmap has noted a write. */
export const BITMAP_CONTEXT = 'qemu:dirty-bitmap:';
/** QEMU's context whose value is 0 where no layer of the image holds the range. */
export const DEPTH_CONTEXT = 'qemu:allocation-depth';

export const MAX_STRING = 4096;
export const MAX_MINIMUM_BLOCK = 65536;
/** What follows an export's size and flags unless both sides have agreed to leave it out. */
export const EXPORT_PADDING = 124;

export const GREETING = struct('BE', { magic: [0, 'big'], style: [8, 'big'] });
export const OLDSTYLE_EXPORT = struct('BE', { size: [0, 'u64'], flags: [8, 'u32'] });
export const EXPORT = struct('BE', { size: [0, 'u64'], flags: [8, 'u16'] });
export const BLOCK_SIZES = struct('BE', { minimum: [0, 'u32'], preferred: [4, 'u32'], maximum: [8, 'u32'] });
export const OPTION_HEADER = struct('BE', { magic: [0, 'big'], option: [8, 'u32'], length: [12, 'u32'] });
export const OPTION_REPLY = struct('BE', {
  magic: [0, 'big'],
  option: [8, 'u32'],
  type: [12, 'u32'],
  length: [16, 'u32'],
});

export const REQUEST = struct('BE', {
  magic: [0, 'u32'],
  flags: [4, 'u16'],
  command: [6, 'u16'],
  cookie: [8, 'u64'],
  offset: [16, 'u64'],
  length: [24, 'u32'],
});
export const SIMPLE_REPLY = struct('BE', { magic: [0, 'u32'], error: [4, 'u32'], cookie: [8, 'u64'] });
export const CHUNK = struct('BE', {
  flags: [4, 'u16'],
  type: [6, 'u16'],
  cookie: [8, 'u64'],
  length: [16, 'u32'],
});
export const DATA_CHUNK = struct('BE', { offset: [0, 'u64'] });
export const HOLE_CHUNK = struct('BE', { offset: [0, 'u64'], length: [8, 'u32'] });
export const ERROR_CHUNK = struct('BE', { error: [0, 'u32'], messageLength: [4, 'u16'] });
export const STATUS_CHUNK = struct('BE', { context: [0, 'u32'] });
export const DESCRIPTOR = struct('BE', { length: [0, 'u32'], state: [4, 'u32'] });

export function uint(value: number, width: 2 | 4): Buffer {
  const bytes = Buffer.alloc(width);
  bytes.writeUIntBE(value, 0, width);
  return bytes;
}

/** A string with its length in front. */
export function lengthPrefixed(text: string): Buffer {
  return Buffer.concat([uint(Buffer.byteLength(text), 4), Buffer.from(text)]);
}

/** The string that `bytes` starts with. */
export function readCounted(bytes: Buffer): string {
  return bytes.length < 4 ? '' : bytes.toString('utf8', 4, 4 + bytes.readUInt32BE(0));
}
