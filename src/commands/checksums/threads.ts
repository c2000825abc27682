// Hashes of shared memory, with a thread for each algorithm.
import { Worker } from 'node:worker_threads';
import { explain } from '../../base/error.js';
import { crcInHex } from '../../disk/checksums.js';

/** Inline, so that it runs the same from the sources and from the build. A message without parts ends its hash. */
const PROGRAM = `
  const { parentPort, workerData: algorithm } = require('node:worker_threads');
  const { createHash } = require('node:crypto');
  const { crc32 } = require('node:zlib');
  const startCrc = (crc = 0) => ({ update: (bytes) => (crc = crc32(bytes, crc)), digest: () => crc });
  const hashes = new Map();
  parentPort.on('message', ({ id, parts }) => {
    const hash = hashes.get(id) ?? (algorithm === 'crc32' ? startCrc() : createHash(algorithm));
    if (parts) hashes.set(id, hash);
    else hashes.delete(id);
    parentPort.postMessage(parts ? parts.forEach((part) => hash.update(part)) : hash.digest('hex'));
  });
`;

export interface Hash {
  /** Adds bytes in the order of the calls. They must be in a SharedArrayBuffer, and unchanged until this settles. */
  update(parts: Buffer[]): Promise<unknown>;
  /** In lower-case hex. It ends the hash. */
  digest(): Promise<string>;
}

type Answer = string | number;

class HashThread {
  readonly #worker: Worker;
  readonly #waiting: { resolve(answer: Answer): void; reject(error: Error): void }[] = [];
  #failure?: Error;
  #started = 0;

  constructor(algorithm: string) {
    this.#worker = new Worker(PROGRAM, { eval: true, workerData: algorithm, execArgv: [] });
    this.#worker.on('message', (answer: Answer) => this.#waiting.shift()?.resolve(answer));
    this.#worker.on('error', (error) => {
      this.#failure = explain(new Error(`cannot compute ${algorithm}: ${error.message}`));
      for (const asker of this.#waiting.splice(0)) asker.reject(this.#failure);
    });
  }

  start(): Hash {
    const id = this.#started++;
    return {
      update: (parts) => this.#ask(id, parts),
      digest: () => this.#ask(id).then((value) => (typeof value === 'number' ? crcInHex(value) : value)),
    };
  }

  close(): Promise<unknown> {
    return this.#worker.terminate();
  }

  #ask(id: number, parts?: Buffer[]): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure);
      this.#waiting.push({ resolve, reject });
      this.#worker.postMessage({ id, parts });
    });
  }
}

export class HashThreads {
  readonly #threads = new Map<string, HashThread>();

  /** `algorithm` is `crc32`, or a name that `crypto.createHash` takes. */
  start(algorithm: string): Hash {
    if (!this.#threads.has(algorithm)) this.#threads.set(algorithm, new HashThread(algorithm));
    return this.#threads.get(algorithm)!.start();
  }

  async close(): Promise<void> {
    await Promise.all([...this.#threads.values()].map((thread) => thread.close()));
  }
}
