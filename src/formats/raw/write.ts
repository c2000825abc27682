// A new raw image: sparse, and exactly as long as the disk.
import { KiB } from '../../base/units.js';
import { preallocate, type Preallocation } from '../preallocate.js';
import type { ImageWriter, WriterRequest } from '../writer.js';

/** The smallest hole that file systems keep. */
const BLOCK_SIZE = 4 * KiB;

export async function createWriter({
  file,
  size,
  preallocation = 'off',
}: WriterRequest & { preallocation?: Preallocation }): Promise<ImageWriter> {
  // First, so that a file system that cannot hold so long a file says so at once.
  await file.resize(size);
  let end = 0;
  return {
    blockSize: BLOCK_SIZE,
    async put(data, offset) {
      await preallocate(file, preallocation, end, offset - end);
      await file.write(data, offset);
      end = offset + data.length;
    },
    finish: () => preallocate(file, preallocation, end, size - end),
  };
}
