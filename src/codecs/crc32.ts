// The CRC-32 of a disk's data. libdeflate's is over twice as fast as that of node:zlib, which serves for headers.
import { nativeCodec } from '../native/codec.js';

export const crc32 = (bytes: Buffer, before = 0): number => nativeCodec.crc32(bytes, before);
