// Where a disk ends within a compressed block, some writers store that part and some the whole block.
import { withBuffer } from '../disk/buffers.js';
import type { Codec } from '../disk/packed/codec.js';

/** `codec`, for a block that holds either what is wanted of it or `blockSize` bytes. */
export function maybePadded(codec: Codec, blockSize: number): Codec {
  return {
    name: codec.name,
    async decode(stored, into) {
      try {
        await codec.decode(stored, into);
      } catch {
        await withBuffer(blockSize, async (whole) => {
          await codec.decode(stored, whole);
          whole.copy(into);
        });
      }
    },
  };
}
