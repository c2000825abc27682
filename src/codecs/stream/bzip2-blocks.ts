// bzip2 blocks that lack their stream's header, and perhaps its trailer.
import { damaged } from '../../base/error.js';
import { isZero } from '../../disk/buffers.js';
import { nativeDecoder, STEP } from '../../native/decoder.js';
import { cutShort } from './method.js';
import { decoderFailure, openNativeDecoder } from './shim-decoder.js';

const NOTHING = Buffer.alloc(0);

/**
 * Decodes until a block ends at `limit`, or is followed by the trailer or by zeros. libbz2 fails alike on a wrong
 * checksum and on padding, so it gets either input or room, never both: it then halts after each block's checksum.
 */
export async function decodeBzip2Blocks(stored: Buffer, level: number, limit: number): Promise<Buffer> {
  const decoder = openNativeDecoder('bzip2');
  async function step(
    input: Buffer,
    output: Buffer,
  ): Promise<{ ended: boolean; used: number; made: number }> {
    const [status, inputLeft, outputLeft] = await nativeDecoder.stepDecoder(decoder, input, output, 0);
    if (status < 0) throw decoderFailure(status, 'bzip2');
    return { ended: status === STEP.ended, used: input.length - inputLeft, made: output.length - outputLeft };
  }

  const bytes = Buffer.allocUnsafe(limit + 1);
  let [rest, length] = [Buffer.concat([Buffer.from(`BZh${level}`), stored]), 0];
  try {
    do {
      const { ended, used } = await step(rest, NOTHING);
      if (ended) break;
      rest = rest.subarray(used);
      const { made } = await step(NOTHING, bytes.subarray(length));
      if (made === 0) throw cutShort();
      if ((length += made) > limit) throw damaged(`it holds more than ${limit} bytes`);
    } while (length < limit && !isZero(rest));
  } finally {
    nativeDecoder.closeDecoder(decoder);
  }
  return bytes.subarray(0, length);
}
