// The records and names of the AFF4 standard, version 1.0.
import { struct } from '../../base/struct.js';
import { MiB } from '../../base/units.js';

export const SCHEMA = 'http://aff4.org/Schema#';
export const PRE_STANDARD_SCHEMA = 'http://afflib.org/2009/aff4#';
export const TURTLE = 'information.turtle';
export const DESCRIPTION = 'container.description';
export const VERSION = 'version.txt';

/** Where a chunk lies in its bevy. */
export const INDEX_ENTRY = struct('LE', { at: [0, 'u64'], length: [8, 'u32'] });

/** `target` counts the lines of the map's `idx` segment. */
export const MAP_ENTRY = struct('LE', {
  offset: [0, 'u64'],
  length: [8, 'u64'],
  targetOffset: [16, 'u64'],
  target: [24, 'u32'],
});

/** By the name of its data type, in the order in which a block map hash takes them. */
export const ALGORITHMS = new Map([
  ['md5', 'md5'],
  ['sha1', 'sha1'],
  ['sha256', 'sha256'],
  ['sha512', 'sha512'],
  ['blake2b', 'blake2b512'],
]);

export const MAX_TURTLE_SIZE = 2 * MiB;
export const MAX_STATEMENTS = 100_000;
export const MAX_TARGET_LIST_SIZE = MiB;
export const MAX_CHUNK_SIZE = 16 * MiB;
export const MAX_CHUNKS_IN_BEVY = 2 ** 20;
/** Of a segment that the zip compresses, and so is held in memory. A usual bevy fits. */
export const MAX_COMPRESSED_SEGMENT = 65 * MiB;
/** Of all maps that are out of order. Sorting takes 12 bytes an entry. */
export const MAX_UNSORTED_ENTRIES = 2 ** 21;
export const MAX_STREAMS = 4096;
export const MAX_MAP_DEPTH = 8;
export const MAX_VOLUMES_SEARCHED = 1024;
export const MAX_ACQUISITION_ERRORS = 262_144;

export function bevyName(stream: string, number: number): string {
  return `${stream}/${String(number).padStart(8, '0')}`;
}
