// What is not worth keeping from a server that is near and fast.
import { expect, onTestFinished, test, vi } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { readInBulk } from '../../src/sources/remote/bulk.js';
import { LinkMeter } from '../../src/sources/remote/meter.js';
import { TemporaryCache } from '../../src/sources/remote/temporary-cache.js';
import { expectBytes, noise } from '../support/data.js';
import { newSession } from './support.js';

test('fleeting blocks are kept when they come a second time', async () => {
  const store = new TemporaryCache(newSession().session).newStore();
  const [data, into] = [noise(MiB), Buffer.alloc(MiB)];
  for (const kept of [false, true]) {
    await store.write(data, 3 * MiB, true);
    expect(new Set(await store.read(into, 3 * MiB))).toEqual(new Set([kept]));
  }
  expectBytes(into, data);
});

test('a copy stays in bulk once the link has proved near and fast, however late the answers are after that', async () => {
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  onTestFinished(() => clock.mockRestore());
  const counters = { bytesFetched: 0 };
  const meter = new LinkMeter(counters as never);
  const answer = (bytes, ms) =>
    meter.measure(bytes, async () => void ((now += ms), (counters.bytesFetched += bytes)));
  const file = { meter, link: { server: {}, fetch: async () => {} } };
  const isInBulk = () => readInBulk(file as never, Buffer.alloc(2 * MiB), 0) !== undefined;
  for (const ms of [9, 8, 1, 7]) await answer(512, ms);
  expect(isInBulk()).toBe(false);
  await answer(2 * MiB, 2);
  for (let count = 0; count < 50; count++) await answer(2 * MiB, 100);
  expect(isInBulk()).toBe(true);
});
