// A copy checks the manifests that lie around its source.
import { mkdirSync, writeFileSync } from 'node:fs';
import { test } from 'vitest';
import { diskLike } from '../support/data.js';
import { flipByte } from '../support/ewf.js';
import { qemuImg, run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { expectRefusal, succeed } from './kinds.js';

test.each([
  ['raw', 'touch bagit.txt; sha512sum data/disk >manifest-sha512.txt'],
  ['vmdk', 'cd data; touch vm.ovf; sha256sum --tag disk >vm.mf'],
])('a %s disk must match what is listed by: %s', async (format, list) => {
  const at = scratch();
  mkdirSync(at('data'));
  writeFileSync(at('source'), diskLike(1 << 20).fill(1, 1 << 19));
  await qemuImg('convert', '-f', 'raw', '-O', format, at('source'), at('data/disk'));
  await qemuImg('create', '-f', 'qcow2', '-F', format, '-b', 'data/disk', at('top'));
  await run('sh', ['-ec', list], { cwd: at() });
  await succeed(at, 'convert', 'top', 'sound');
  flipByte(at('data/disk'), 200_000);
  for (const image of ['data/disk', 'top'])
    await expectRefusal(at, ['convert', image, 'copy'], /its file disk in .* add --salvage/);
  await succeed(at, 'convert', '--salvage', 'top', 'copy');
});
