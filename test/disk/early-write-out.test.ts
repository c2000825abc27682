import { expect, test, vi } from 'vitest';
import { EarlyWriteOut } from '../../src/sources/file/early-write-out.js';

const MiB = 2 ** 20;

test('the disk is set going only soon after a large sync, and by one call at a time', async () => {
  const start = vi.fn(async () => 0);
  const early = new EarlyWriteOut(start);
  early.wrote(8 * MiB, 1);
  early.synced(4096, 2);
  early.wrote(8 * MiB, 3);
  early.synced(8 * MiB, 4);
  early.wrote(4096, 5);
  expect(start).not.toHaveBeenCalled();

  early.wrote(MiB, 6);
  early.wrote(MiB, 7);
  expect(start).toHaveBeenCalledTimes(1);
  await early.running;
  early.wrote(4096, 8);
  expect(start).toHaveBeenCalledTimes(2);
  await early.running;
  early.wrote(8 * MiB, 5000);
  expect(start).toHaveBeenCalledTimes(2);
});
