// Compressing many blocks at once, on all cores.
import { constants } from 'node:os';
import { METHOD, nativeCodec, type Method } from '../native/codec.js';
import { fromErrno } from '../base/error.js';
import { joinAll } from '../disk/io.js';
import { KiB } from '../base/units.js';

/**
 * `deflate` has no wrapper, as in qcow2, and a 32 KiB window where QEMU writes with 4 KiB. QEMU reads it,
 * because it inflates a cluster in one call. A reader that asks for 4 KiB and inflates in pieces does not.
 */
export type Compression = keyof typeof METHODS;

const METHODS = {
  deflate: METHOD.encodeDeflate,
  zlib: METHOD.encodeZlib,
  quickZlib: METHOD.encodeQuickZlib,
  zstd: METHOD.encodeZstd,
};
/** Bytes that one thread takes at a time. */
const BATCH = 256 * KiB;

/**
 * Compresses each block by itself. A result is nothing where the block would not shrink, and otherwise
 * a part of `scratch`, which must be as long as the blocks together. Keep two calls going to fill the cores.
 */
export async function compressBlocks(
  compression: Compression,
  blocks: Buffer[],
  scratch: Buffer,
): Promise<(Buffer | undefined)[]> {
  let used = 0;
  const rooms = blocks.map(({ length }) => scratch.subarray(used, (used += length) - 1));
  if (used > scratch.length) throw new RangeError('the scratch buffer is too short');
  const results: (Buffer | undefined)[] = blocks.map(() => undefined);

  async function compressBatch(first: number, end: number): Promise<void> {
    const steps: (Method | Buffer)[] = [];
    for (let index = first; index < end; index++)
      steps.push(METHODS[compression], blocks[index]!, rooms[index]!);
    for (const [step, made] of (await nativeCodec.transcodeBatch(steps)).entries()) {
      if (made >= 0) results[first + step] = rooms[first + step]!.subarray(0, made);
      else if (made !== -constants.errno.EOVERFLOW) throw fromErrno(made);
    }
  }

  const work: Promise<void>[] = [];
  const perBatch = Math.ceil(BATCH / (blocks[0]?.length ?? 1));
  for (let first = 0; first < blocks.length; first += perBatch) {
    work.push(compressBatch(first, Math.min(blocks.length, first + perBatch)));
  }
  await joinAll(work);
  return results;
}
