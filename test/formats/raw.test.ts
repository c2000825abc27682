import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { diskLike, expectImage } from '../support/data.js';
import { scratch } from '../support/scratch.js';

test('a raw file of odd size reads back', async () => {
  const at = scratch();
  const bytes = diskLike(1_234_567);
  writeFileSync(at('disk.raw'), bytes);
  await expectImage(at('disk.raw'), bytes);
});

test('a missing file and a folder are named', async () => {
  const at = scratch();
  await expect(openImage(at('none'))).rejects.toThrow(`${at('none')}: no such file or directory`);
  await expect(openImage(at())).rejects.toThrow('this is a folder');
});
