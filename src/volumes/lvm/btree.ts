// The checksummed blocks and B-trees in which the kernel keeps the maps of thin pools and caches.
import crc32c from 'crc-32/crc32c.js';
import { damaged } from '../../base/error.js';
import { firstWhere } from '../../base/search.js';
import { struct } from '../../base/struct.js';
import { KiB } from '../../base/units.js';
import type { Disk } from '../../disk/disk.js';
import { readBytes } from '../../disk/io.js';
import { TableCache } from '../../disk/table-cache.js';

export const BLOCK = 4 * KiB;
const NODE_SALT = 121107;
const NODE = struct('LE', {
  flags: [4, 'u32'],
  ownBlock: [8, 'u64'],
  count: [16, 'u32'],
  room: [20, 'u32'],
  valueSize: [24, 'u32'],
});
const KEYS_AT = 32;
const INTERNAL = 1;
const MAX_DEPTH = 16;

/** Each kind of block has its own `salt`. */
export async function readBlock(disk: Disk, block: number, salt: number): Promise<Buffer> {
  const bytes = await readBytes(disk, block * BLOCK, BLOCK, 'a block of its map');
  if ((~crc32c.buf(bytes.subarray(4)) ^ salt) !== bytes.readInt32LE(0)) {
    throw damaged(`block ${block} of its map fails its checksum`);
  }
  return bytes;
}

export const numberAt = (bytes: Buffer, at: number): number =>
  bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * 2 ** 32;

/** A key's value if it has one, and a later key before which there is no other. */
export interface Lookup {
  value?: Buffer;
  next: number;
}

/** Trees whose values have eight bytes. */
export class Trees {
  readonly #nodes = new TableCache(async (block) => {
    const node = await readBlock(this.disk, block, NODE_SALT);
    const { ownBlock, count, room, valueSize } = NODE.read(node);
    if (ownBlock !== block || valueSize !== 8 || count > room || KEYS_AT + 16 * room > BLOCK) {
      throw damaged(`block ${block} of its map is malformed`);
    }
    return node;
  });

  constructor(private readonly disk: Disk) {}

  /** Answers at once if the nodes are at hand. */
  find(root: number, key: number, next = Infinity, depth = 0): Lookup | Promise<Lookup> {
    if (depth > MAX_DEPTH) throw damaged('its map loops');
    return this.#nodes.with(root, (node) => {
      const count = node.readUInt32LE(NODE.offsetOf('count'));
      const keyAt = (index: number): number => numberAt(node, KEYS_AT + 8 * index);
      const after = firstWhere(count, (index) => keyAt(index) > key);
      if (after < count) next = Math.min(next, keyAt(after));
      if (after === 0) return { next };
      const at = KEYS_AT + 8 * (node.readUInt32LE(NODE.offsetOf('room')) + after - 1);
      if (node[NODE.offsetOf('flags')]! & INTERNAL)
        return this.find(numberAt(node, at), key, next, depth + 1);
      return { value: keyAt(after - 1) === key ? node.subarray(at, at + 8) : undefined, next };
    });
  }

  close(): void {
    this.#nodes.clear();
  }
}
