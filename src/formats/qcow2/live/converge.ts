// Finds a moment at which a copy has caught up with a guest that goes on writing, without a long pause.
import { once } from 'node:events';
import { settlesWithin } from '../../../disk/io.js';
import type { WriteGate } from '../../../disk/write-gate.js';

/** How long writes are held back at a time. It leaves room for the switch within the promised 100 ms. */
const PAUSE_MS = 30;
/** Storage on which one sync takes longer than that needs longer pauses. */
const PAUSE_GROWTH = 1.1;
/** A pass must be this much quicker than the one before, or the guest is outrunning us. */
const LEAST_GAIN = 0.7;

/**
 * `catchUp` brings the copy up to date with what was written before it was called. `finish` is called with no
 * write running or begun since such a call, and says whether it could switch to the copy. `catchUp` must throw once
 * `signal` is aborted, since it is then called without waiting for the running writes.
 */
export async function converge(
  gate: WriteGate,
  catchUp: () => Promise<void>,
  finish: () => Promise<boolean>,
  signal?: AbortSignal,
): Promise<void> {
  // A write may wait for a server for as long as that is down.
  const cancelled = signal ? [once(signal, 'abort')] : [];
  for (let last = Infinity; ;) {
    const started = performance.now();
    await catchUp();
    const took = performance.now() - started;
    if (took < PAUSE_MS || took > last * LEAST_GAIN) break;
    last = took;
  }
  for (let patience = PAUSE_MS; ; patience *= PAUSE_GROWTH) {
    let release = gate.hold();
    try {
      const pass = Promise.race([gate.drained(), ...cancelled]).then(catchUp);
      if (await settlesWithin(patience, pass)) {
        if (await finish()) return;
        continue;
      }
      // The waiting writes get through in bursts, so that the next pass finds little to do.
      do {
        release();
        release = gate.hold();
      } while (!(await settlesWithin(PAUSE_MS, pass)));
    } finally {
      release();
    }
  }
}
