import { copyFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { expectImage, noise } from '../support/data.js';
import { nginx } from '../support/nginx.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const bytes = noise(70_001);

async function split(...args) {
  const at = scratch();
  writeFileSync(at('whole'), bytes);
  await run('split', ['whole', ...args], { cwd: at() });
  return at;
}

test.each([
  ['disk.aa', ['disk.', '-b', 2000]],
  ['xaa', ['-n', 6]],
  ['disk.000', ['disk.', '-b', 9000, '-d', '-a', 3]],
  ['disk.raw.001', ['disk.raw.', '-b', 9000, '--numeric-suffixes=1', '-a', 3]],
  ['widening.aa', ['widening.', '-b', 105]],
  ['widening.00', ['widening.', '-b', 700, '-d']],
  ['unwidened.00', ['unwidened.', '-b', 720, '-d', '-a', 2]],
])('%s finds the rest of what split made', async (first, args) => {
  await expectImage((await split(...args))(first), bytes);
});

test('numbers go on past their width', async () => {
  const at = scratch();
  for (let part = 0; part * 690 < bytes.length; part++) {
    writeFileSync(at(`d.${String(part + 1).padStart(2, '0')}`), bytes.subarray(part * 690, (part + 1) * 690));
  }
  await expectImage(at('d.01'), bytes);
});

test('either case, among unrelated files, in a folder and over HTTP', async () => {
  const at = await split('my disk.', '-b', 20_000);
  renameSync(at('my disk.aa'), at('my disk.AA'));
  renameSync(at('my disk.ac'), at('my disk.AC'));
  for (const other of ['gz', 'md5', 'AA.txt']) writeFileSync(at(`my disk.${other}`), 'notes');
  await expectImage(at('my disk.AA'), bytes);
  await expectImage((await nginx(at())).url('my%20disk.AA'), bytes);
});

test('a gap is named', async () => {
  const at = await split('d.', '-b', 5000, '-d', '-a', 3);
  const message = 'the part d.002 is missing, though d.003 is there';
  rmSync(at('d.002'));
  await expect(openImage(at('d.000'))).rejects.toThrow(message);
  await expect(openImage((await nginx(at())).url('d.000'))).rejects.toThrow(message);
  for (const part of [3, 4, 5, 6, 7, 8, 9]) rmSync(at(`d.00${part}`));
  await expect(openImage(at('d.000'))).rejects.toThrow('d.002 is missing, though d.010');
});

test('a duplicate, a short part and a late start are refused', async () => {
  const letters = await split('d.', '-b', 20_000);
  copyFileSync(letters('d.ab'), letters('d.AB'));
  await expect(openImage(letters('d.aa'))).rejects.toThrow('d.AB and d.ab claim to be the same part');
  const numbers = await split('d.', '-b', 20_000, '-d', '-a', 3);
  await expect(openImage(numbers('d.001'))).rejects.toThrow('not the first part: name d.000');
  truncateSync(numbers('d.002'), 512);
  await expect(openImage(numbers('d.000'))).rejects.toThrow('d.002 has 512 bytes but d.000 has 20000');
});

test('a lone file is its own bytes, and the format decides for other names', async () => {
  const at = await split('d_', '-b', 20_000, '-d');
  copyFileSync(at('whole'), at('lone.001'));
  await expectImage(at('lone.001'), bytes);
  await expectImage(at('d_00'), bytes.subarray(0, 20_000));
  await expectImage(at('d_00'), bytes, { format: 'split' });
});
