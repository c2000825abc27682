// xmount's cache file, version 2: a header, an index with one entry a block, then whole blocks in the
// order in which they were first written. It names no base, and is little-endian as on every common host.
import { struct } from '../../base/struct.js';
import { KiB, MiB } from '../../base/units.js';

export const SIGNATURE = 'xmount\xff\xff';
export const VERSION = 2;
/** The only size that xmount reads. */
export const BLOCK_SIZE = MiB;

export const HEADER_SIZE = 512;
export const HEADER = struct('LE', {
  signature: [0, 8],
  version: [8, 'u32'],
  blockSize: [12, 'u64'],
  blocks: [20, 'u64'],
  indexAt: [28, 'u64'],
  hasVdi: [36, 'u32'],
  vdiAt: [40, 'u64'],
  hasVhd: [68, 'u32'],
  vhdAt: [72, 'u64'],
});

/** `at` means nothing while `assigned` is not ASSIGNED. */
export const ENTRY = struct('LE', { assigned: [0, 'u32'], at: [4, 'big'] });
export const ASSIGNED = 1;

/** xmount's disk UUID is the MD5 of this much of the input. */
export const HASHED_FOR_UUID = 10 * MiB;
/** A cached VDI header is this long and followed by its block map; a VHD footer is this long. */
export const CONTAINER_SIZE = 512;

/**
 * Where vdmount keeps state of its own: at the end of the header's padding, which xmount preserves.
 * The state has two slots of STATE_SLOT bytes each, used in turn, so that it is never overwritten in place.
 */
export const STATE_POINTER_AT = 480;
export const STATE_POINTER = struct('LE', {
  magic: [0, 8],
  at: [8, 'u64'],
  slot: [16, 'u32'],
  length: [20, 'u32'],
});
export const STATE_MAGIC = 'vdmount\x01';
export const STATE_SLOT = 128 * KiB;
