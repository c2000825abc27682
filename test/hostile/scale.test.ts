import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MiB } from '../../src/base/units.js';
import { openImage } from '../../src/index.js';
import { edit, put } from '../support/containers.js';
import { expectBytes, noise, readRange } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { testScale } from './scale.js';

testScale({ gibibytes: 50, depth: 10, files: 30 });

test('other work goes on while large LZMA pages are decoded, and a damaged one spoils no other', async () => {
  const at = scratch();
  const bytes = Buffer.from(noise(MiB + 999).toString('hex'));
  await run('affconvert', ['-q', '-L', '-s', '1m', '-o', at('d.aff'), put(at('d.raw'), bytes)]);
  const second = readFileSync(at('d.aff')).lastIndexOf('page1\x5d');
  const image = await openImage(edit(at('d.aff'), (file) => file.fill(1, second + 1000, second + 1100)));
  await expect(readRange(image, MiB, 1)).rejects.toThrow('LZMA block is damaged');
  let [turns, reading] = [0, true];
  const first = readRange(image, 0, MiB).finally(() => (reading = false));
  for (; reading; turns++) await new Promise(setImmediate);
  expect(turns).toBeGreaterThan(5);
  expectBytes(await first, bytes.subarray(0, MiB));
  expectBytes(await readRange(image, 2 * MiB), bytes.subarray(2 * MiB));
  await image.close();
});
