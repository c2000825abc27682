import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

/** Inline, so that it runs the same from the sources and from the build. Digests come fastest as strings. */
const PROGRAM = `
  const { parentPort, workerData: { secret, salt } } = require('node:worker_threads');
  const { hash } = require('node:crypto');
  const block = Buffer.concat([Buffer.alloc(32), secret, salt], 88);
  for (let round = 0; round < 2 ** 20; round++) {
    block.writeUInt32LE(round, 80);
    block.write(hash('sha256', block, 'latin1'), 'latin1');
  }
  parentPort.postMessage(new Uint8Array(block.subarray(0, 32)));
`;

/** The key that a password's digest stands for. It takes about a second, in a thread of its own. */
export async function stretch(secret: Buffer, salt: Buffer, signal: AbortSignal): Promise<Buffer> {
  const workerData = { secret: new Uint8Array(secret), salt: new Uint8Array(salt) };
  const worker = new Worker(PROGRAM, { eval: true, workerData, execArgv: [] });
  try {
    const [key] = (await once(worker, 'message', { signal })) as [Uint8Array];
    return Buffer.from(key);
  } finally {
    await worker.terminate();
  }
}
