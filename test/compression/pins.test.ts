import { mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CacheFolder } from '../../src/cache/unpack/folder.js';
import { nativeIo } from '../../src/native/io.js';
import { scratch } from '../support/scratch.js';

vi.mock('../../src/native/io.js', async (original) => {
  const real = await original();
  const lockless = { lockByte: () => -1, probeByte: () => -1 };
  return { ...real, nativeIo: new Proxy({}, { get: (_, name) => lockless[name] ?? real.nativeIo[name] }) };
});

test('where locks do not hold, the cache is trimmed only by its sole user', async () => {
  expect(nativeIo.probeByte(0, 0)).toBe(-1);
  const at = scratch();
  const result = `${'a'.repeat(32)}.v2`;
  mkdirSync(at('unpacked-v1'), { mode: 0o700 });
  writeFileSync(at('unpacked-v1', result), Buffer.alloc(8192, 1));
  const cache = await CacheFolder.open(at(), 1);
  onTestFinished(() => cache.close());
  // A user on another machine.
  const [own] = readdirSync(at('unpacked-v1/users'));
  const other = at('unpacked-v1/users', own.split('+').fill('other', 3, 5).join('+'));
  writeFileSync(other, '');
  await cache.trim();
  expect(readdirSync(at('unpacked-v1'))).toContain(result);
  rmSync(other);
  await cache.trim();
  expect(readdirSync(at('unpacked-v1'))).not.toContain(result);
});
