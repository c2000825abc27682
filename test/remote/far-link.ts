// A far server on a clock of the test's own, so that round trips are counted and not timed.
import { setImmediate as turn } from 'node:timers/promises';
import { onTestFinished, vi } from 'vitest';
import { parseLocation } from '../../src/sources/location.js';
import { openRemote } from '../../src/sources/remote/index.js';
import { newSession } from './support.js';

const TICK_MS = 1;

/** Each four bytes hold their own offset, so that an object of any size needs no memory. */
export function patternAt(offset, length) {
  const first = Math.floor(offset / 4);
  const words = new Uint32Array(Math.ceil(length / 4) + 1);
  for (let index = 0; index < words.length; index++) words[index] = first + index;
  return Buffer.from(words.buffer, offset % 4, length);
}

/** Requests wait for `delayMs`, and then share the link evenly. `content` gives the object's bytes. */
export async function farLink({ size, delayMs = 20, mbit = 1000, content = patternAt, ...options }) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  const { session, counters } = newSession({ readAround: undefined, ...options });
  const transfers = new Set();
  const requests = [];
  const object = {
    size,
    version: 'one',
    fetch: (into, offset, signal, heartbeat) =>
      new Promise((resolve, reject) => {
        requests.push({ offset, length: into.length });
        const transfer = { into, offset, heartbeat, resolve, done: 0, due: performance.now() + delayMs };
        transfers.add(transfer);
        signal.addEventListener('abort', () => transfers.delete(transfer) && reject(signal.reason));
      }),
    async close() {},
  };

  function carry() {
    const left = ({ into, done }) => into.length - done;
    const flowing = [...transfers]
      .filter(({ due }) => due < performance.now())
      .sort((a, b) => left(a) - left(b));
    let budget = mbit * 125 * TICK_MS;
    for (const [index, transfer] of flowing.entries()) {
      const bytes = Math.min(left(transfer), Math.floor(budget / (flowing.length - index)));
      budget -= bytes;
      transfer.heartbeat((transfer.done += bytes), bytes);
      if (left(transfer) > 0) continue;
      content(transfer.offset, transfer.into.length).copy(transfer.into);
      transfers.delete(transfer);
      transfer.resolve();
    }
  }

  async function tick() {
    await turn();
    vi.advanceTimersByTime(TICK_MS);
    carry();
  }

  /** Lets time pass, while something is on the link, until `work` has settled. */
  async function during(work) {
    let settled = false;
    const ending = work.finally(() => (settled = true));
    ending.catch(() => {});
    while (!settled) await (transfers.size > 0 ? tick() : turn());
    return ending;
  }

  /** Lets time pass until the link is idle. */
  async function settle() {
    do await tick();
    while (transfers.size > 0);
  }

  onTestFinished(() => vi.useRealTimers());
  const disk = session.own(
    await openRemote(parseLocation('http://127.0.0.1/disk'), session, async () => object),
  );
  return { session, disk, counters, requests, during, settle, roundTrips: () => performance.now() / delayMs };
}
