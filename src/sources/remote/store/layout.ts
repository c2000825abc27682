// The cache on disk:
//
//     DIR/v1/tally                   one byte for each block written since the last sweep
//     DIR/v1/starts/OBJECT           a profile of the last mount that began with this object
//     DIR/v1/OBJECT/latest           the version that was last opened
//     DIR/v1/OBJECT/KEY.ref          the version that goes with an overlay's base, sampled content or a public name
//     DIR/v1/OBJECT/VERSION.CHUNK    a sparse file: a seal for each block, then the blocks
//
// OBJECT, KEY and VERSION are hashes, so no name holds a secret. A block has one place and one content,
// so writers need no lock, and whatever a crash or a race leaves half done fails its seal.
import { struct } from '../../../base/struct.js';
import { KiB, MiB } from '../../../base/units.js';

export const FORMAT_FOLDER = 'v1';
export const TALLY = 'tally';
export const STARTS = 'starts';
export const LATEST = 'latest';
export const OBJECT_NAME = /^[0-9a-f]{32}$/;
export const RECORD_NAME = /^(latest|[0-9a-f]{32}\.ref)$/;
export const CHUNK_NAME = /^[0-9a-f]{32}\.\d+$/;

/** The unit of fetching too. */
export const BLOCK = 16 * KiB;
export const CHUNK = 4 * MiB;
export const DATA_OFFSET = 4 * KiB;

/** Two CRC-32s: of the object, version and offset that the block belongs to, and, going on, of its bytes. */
export const SEAL = struct('LE', { place: [0, 'u32'], content: [4, 'u32'] });

/** Of `latest` and of each `.ref`. `checksum` is the CRC-32 of the object's name and of the fields before it. */
export const VERSION_RECORD = struct('LE', { version: [0, 16], size: [16, 'u64'], checksum: [24, 'u32'] });

/**
 * May follow a version record, and is followed by the server's validator in Latin-1. `checksum` is the CRC-32
 * of that, going on from the record's, so it fails if the record alone has been written again.
 */
export const VALIDATOR_HEAD = struct('LE', { length: [0, 'u32'], checksum: [4, 'u32'] });
export const MAX_VALIDATOR = KiB;
