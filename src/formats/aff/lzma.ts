// A page of the usual size takes the decoder seconds, in which nothing else would be answered.
// So large pages go to a thread, one at a time.
import { on } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Mutex } from 'async-mutex';
import { MOST_INLINE, type Codec } from '../../disk/codecs.js';
import { damaged, explain, unsupported } from '../../disk/error.js';
import { KiB } from '../../disk/units.js';
import { decodeLzma } from './lzma-stream.js';
import type { Request, Shared } from './lzma-thread.js';

const PIECE = 256 * KiB;
/** Run from src/ or from dist/, the thread's code is in dist/. */
const THREAD = new URL('../../../dist/formats/aff/lzma-thread.js', import.meta.url);

const turn = new Mutex();
let thread: (Shared & { worker: Worker }) | undefined;

function start(): NonNullable<typeof thread> {
  const shared = {
    input: new Uint8Array(new SharedArrayBuffer(PIECE)),
    output: new Uint8Array(new SharedArrayBuffer(PIECE)),
    answer: new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT)),
  };
  const resourceLimits = { maxYoungGenerationSizeMb: 1 };
  return { ...shared, worker: new Worker(THREAD, { workerData: shared, execArgv: [], resourceLimits }) };
}

/** Returns what is wrong with the page, if anything. */
async function decodeOnThread(stored: Buffer, into: Buffer): Promise<string | undefined> {
  const { worker, input, output, answer } = (thread ??= start());
  let [read, written] = [0, 0];
  worker.ref();
  worker.postMessage(into.length);
  try {
    for await (const [request] of on(worker, 'message') as AsyncIterable<[Request]>) {
      if (request.kind === 'end') return request.damage;
      const moved = request.kind === 'more' ? stored.copy(input, 0, read) : request.length;
      if (request.kind === 'more') read += moved;
      else into.set(output.subarray(0, moved), (written += moved) - moved);
      Atomics.store(answer, 0, moved);
      Atomics.notify(answer, 0);
    }
  } finally {
    worker.unref();
  }
}

export const lzma: Codec = {
  name: 'LZMA',
  async decode(stored, into) {
    if (into.length <= MOST_INLINE) {
      const pieces = [stored];
      return decodeLzma(
        { more: () => pieces.pop() ?? Buffer.alloc(0), room: into, deliver() {} },
        into.length,
      );
    }
    const damage = await turn.runExclusive(() =>
      decodeOnThread(stored, into).catch((error: unknown) => {
        // Not damage, which --on-corrupt zero would turn into zeros.
        thread = undefined;
        throw unsupported(`the LZMA decoder cannot run: ${explain(error).reason}`);
      }),
    );
    if (damage !== undefined) throw damaged(damage);
  },
};
