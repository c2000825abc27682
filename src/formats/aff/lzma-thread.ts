// The thread that decodes large LZMA pages. It is sent a page's size, and asks for the rest.
import { parentPort, workerData } from 'node:worker_threads';
import { explain } from '../../disk/error.js';
import { decodeLzma } from './lzma-stream.js';

/** Memory that both threads see. This one sleeps while the other uses it. */
export interface Shared {
  input: Uint8Array;
  output: Uint8Array;
  /** Negative until a request is answered; then how many bytes were moved. */
  answer: Int32Array;
}

export type Request =
  { kind: 'more' } | { kind: 'deliver'; length: number } | { kind: 'end'; damage?: string };

const { input, output, answer } = workerData as Shared;
const tell = (request: Request): void => parentPort!.postMessage(request);

function ask(request: Request): number {
  Atomics.store(answer, 0, -1);
  tell(request);
  while (Atomics.load(answer, 0) < 0) Atomics.wait(answer, 0, -1);
  return Atomics.load(answer, 0);
}

const pieces = {
  more: () => Buffer.from(input.buffer, 0, ask({ kind: 'more' })),
  room: Buffer.from(output.buffer),
  deliver: (length: number) => void ask({ kind: 'deliver', length }),
};

parentPort!.on('message', (size: number) => {
  try {
    decodeLzma(pieces, size);
    tell({ kind: 'end' });
  } catch (error) {
    tell({ kind: 'end', damage: explain(error).reason });
  }
});
