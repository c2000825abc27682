import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/base/units.js';
import { openFile } from '../../src/sources/file/file.js';
import { QuickDisk } from '../../src/sources/file/quick-disk.js';
import { expectBytes, noise, random, readRange } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

test('small reads of a file that is not in the page cache are right', async () => {
  const [path, bytes, next] = [scratch()('disk'), noise(16 * MiB), random(1)];
  writeFileSync(path, bytes, { flush: true });
  await run('dd', [`if=${path}`, 'iflag=nocache', 'count=0']);
  const file = await openFile(path);
  async function reader() {
    for (let turn = 0; turn < 50; turn++) {
      const [offset, length] = [next(15 * MiB), 1 + next(70 * KiB)];
      expectBytes(await readRange(file, offset, length), bytes.subarray(offset, offset + length));
    }
  }
  await Promise.all(Array.from({ length: 8 }, reader));
  await expect(readRange(file, bytes.length - 10, 20)).rejects.toThrow('ends too soon');
  await file.close();
});

test('a disk that never delivers in time is seldom waited for', async () => {
  const [disk, waitedFor] = [new QuickDisk(), new Set()];
  for (let read = 0; read < 1000; read++) expect(await disk.delivers(() => !waitedFor.add(read))).toBe(false);
  expect(waitedFor.size).toBeLessThanOrEqual(10);
});
