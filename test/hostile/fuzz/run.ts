import { execFile } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { serialize } from 'node:v8';
import { scratch } from '../../support/scratch.js';

const WORKER = fileURLToPath(new URL('worker.js', import.meta.url));
const HEAP_MIB = 200;
const STALL_MS = 30_000;

/**
 * Gives each seed `scale` times its share of inputs, in a child process with a capped heap.
 * Returns what became of each. A crash or a hang throws, and names the input.
 */
export function fuzz(seeds, scale, { random = 1, env = {} } = {}) {
  const at = scratch('/dev/shm');
  const job = seeds.map((seed) => ({ ...seed, inputs: Math.ceil(seed.share * scale), random }));
  writeFileSync(at('job'), serialize(job));
  const place = () =>
    existsSync(at('progress')) ? readFileSync(at('progress'), 'utf8').trim() : 'the start';
  return new Promise((resolve, reject) => {
    // No variable of the caller's reaches it: they may hold real keys.
    const options = { cwd: at(), env: { HOME: at(), ...env }, maxBuffer: 2 ** 26 };
    const child = execFile(
      process.execPath,
      [`--max-old-space-size=${HEAP_MIB}`, WORKER],
      options,
      (error, out) => {
        clearInterval(watch);
        if (error)
          reject(new Error(`${child.killed ? 'a hang' : 'a crash'} at ${place()}: ${error.message}`));
        else
          resolve(
            out
              .trim()
              .split('\n')
              .map((line) => JSON.parse(line)),
          );
      },
    );
    let last;
    const watch = setInterval(
      () => (last === (last = place()) ? child.kill('SIGKILL') : undefined),
      STALL_MS,
    );
  });
}

export const faultsOf = (results) =>
  results.flatMap(({ seed, faults }) => Object.values(faults).map((fault) => ({ seed, ...fault })));
