// Brotli, which Node decodes. It has no signature and no checksum, so a stream must at least end with its file.
import { constants, createBrotliDecompress } from 'node:zlib';
import { KiB } from '../../base/units.js';
import { bytesAfterEnd, cutShort, invalidData, type Chunks } from './method.js';

export async function* decodeBrotli(stored: Chunks): AsyncIterable<Buffer> {
  const params = { [constants.BROTLI_DECODER_PARAM_LARGE_WINDOW]: 1 };
  const decoder = createBrotliDecompress({ chunkSize: 256 * KiB, params });
  const closed = new Promise((resolve) => decoder.on('close', resolve));

  async function feed(): Promise<void> {
    let given = 0;
    for await (const chunk of stored) {
      // A copy, since a decoder that is destroyed may still be reading it.
      await Promise.race([new Promise((resolve) => decoder.write(Buffer.from(chunk), resolve)), closed]);
      if (decoder.bytesWritten < (given += chunk.length)) throw bytesAfterEnd();
    }
    decoder.end();
  }

  let failure: unknown;
  const fed = feed().catch((error: unknown) => {
    if (!decoder.errored) failure = error;
    decoder.destroy();
  });
  try {
    yield* decoder;
  } catch (error) {
    throw failure ?? ((error as NodeJS.ErrnoException).code === 'Z_BUF_ERROR' ? cutShort() : invalidData());
  } finally {
    decoder.destroy();
    await fed;
  }
  if (failure) throw failure;
}
