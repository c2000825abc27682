import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { expectImage, readRange } from '../support/data.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const SIZE = 65_536;

async function emptyQcow2(at) {
  await qemuImg('create', '-f', 'qcow2', at('disk'), SIZE);
  return at('disk');
}

test('a range outside the disk is an error, not zeros', async () => {
  const image = await openImage(await emptyQcow2(scratch()));
  onTestFinished(() => image.close());
  const refused = { code: 'EINVAL', message: expect.stringContaining(`within its ${SIZE} bytes`) };
  for (const offset of [SIZE - 1, SIZE, -1, 0.5, NaN]) {
    await expect(readRange(image, offset, 2)).rejects.toMatchObject(refused);
    await expect(image.extents(offset, 2).next()).rejects.toMatchObject(refused);
  }
});

test('a qcow2 that ends like a fixed VHD opens once its format is given', async () => {
  const at = scratch();
  const path = await emptyQcow2(at);
  writeFileSync(path, Buffer.concat([readFileSync(path)], 2 ** 18));
  await qemuImg('create', '-f', 'vpc', '-o', 'subformat=fixed,force_size=on', at('vhd'), 2 ** 18);
  appendFileSync(path, readFileSync(at('vhd')).subarray(-512));
  await expect(openImage(path)).rejects.toThrow('could be qcow2 or a fixed VHD');
  await expectImage(path, Buffer.alloc(SIZE), { format: 'qcow2' });
});

test.each(['json:null', 'json:"disk"', 'json:[]'])('%s is refused by name', async (name) => {
  await expect(openImage(name)).rejects.toThrow('does not hold a JSON object');
});
