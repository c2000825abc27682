import { expect, test, vi } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { CopyFlow } from '../../src/sources/file/copy-flow.js';
import { createFile } from '../../src/sources/file/writable-file.js';
import { scratch } from '../support/scratch.js';

test('a copy goes on while one step is drained, and waits at the next', async () => {
  const ends = [];
  const flow = new CopyFlow(() => new Promise((resolve) => ends.push(resolve)));
  await flow.wrote(31 * MiB);
  expect(flow.running).toBeUndefined();
  await flow.wrote(MiB);
  const second = vi.fn();
  const writing = flow.wrote(32 * MiB).then(second);
  await new Promise(setImmediate);
  expect([ends.length, second.mock.calls.length]).toEqual([1, 0]);
  ends[0]();
  await writing;
  await vi.waitFor(() => expect(ends).toHaveLength(2));
});

test('a sync that fails during a copy fails the last one too', async () => {
  const file = await createFile(scratch()('target'));
  const sync = vi.spyOn(file, 'sync').mockRejectedValueOnce(new Error('the drive was pulled'));
  file.expectCopy();
  await file.write(Buffer.alloc(32 * MiB), 0);
  await vi.waitFor(() => expect(sync).toHaveBeenCalled(), 60_000);
  await file.write(Buffer.alloc(1), 0);
  await expect(file.flush()).rejects.toThrow('the drive was pulled');
  await file.close();
});
