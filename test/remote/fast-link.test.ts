// What is not worth keeping from a server that is near and fast.
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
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
