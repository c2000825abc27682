// Several digests of one stream, each on a thread of its own, reading the same shared memory.
import { Worker } from 'node:worker_threads';
import { explain } from '../../../base/error.js';

/** Inline, so that it runs the same from the sources and from the build. A message without bytes ends it. */
const PROGRAM = `
  const { parentPort, workerData } = require('node:worker_threads');
  const hash = require('node:crypto').createHash(workerData);
  parentPort.on('message', (bytes) => parentPort.postMessage(bytes ? void hash.update(bytes) : hash.digest('hex')));
`;

interface Hasher {
  /** Adds bytes in the order of the calls. They must be in a SharedArrayBuffer, and unchanged until this settles. */
  update(bytes: Buffer): Promise<unknown>;
  digest(): Promise<string>;
  close(): Promise<unknown>;
}

export function startHasher(algorithm: string): Hasher {
  const worker = new Worker(PROGRAM, { eval: true, workerData: algorithm, execArgv: [] });
  const waiting: { resolve(answer: string): void; reject(error: Error): void }[] = [];
  let failure: Error | undefined;
  worker.on('message', (answer: string) => waiting.shift()?.resolve(answer));
  worker.on('error', (error) => {
    failure = explain(new Error(`cannot compute ${algorithm}: ${error.message}`));
    for (const asker of waiting.splice(0)) asker.reject(failure);
  });
  const ask = (bytes?: Buffer): Promise<string> =>
    new Promise((resolve, reject) => {
      if (failure) return reject(failure);
      waiting.push({ resolve, reject });
      worker.postMessage(bytes);
    });
  return { update: ask, digest: () => ask(), close: () => worker.terminate() };
}
