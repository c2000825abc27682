// Users' overlays hold these bytes, so they must mean the same in every later release.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { openImage } from '../../src/index.js';
import { expectImage, noise } from '../support/data.js';
import { qemuImg } from '../support/run.js';
import { scratch } from '../support/scratch.js';

const SIZE = 3 * 2 ** 20 + 77;
const VERSION_1 = {
  base: { for: '51ydGqeDmDseCxUDJR2USL', content: 'pTNCnLKSHShn1kWmLpiBgR' },
  inputs: { inputs: [{ format: 'raw', files: ['base.raw'] }], offset: 512 },
  size: SIZE - 512,
  uuid: '5d3c1a52-7be0-4c59-a1f4-0c9e6b8d2f17',
};

function extension(type, data) {
  const head = Buffer.from(`${type}${data.length.toString(16).padStart(8, '0')}`, 'hex');
  return Buffer.concat([head, data], 8 + Math.ceil(data.length / 8) * 8);
}

async function storedOverlay(at, version) {
  writeFileSync(at('base.raw'), noise(SIZE));
  await qemuImg('create', '-f', 'qcow2', at('top.qcow2'), '3M');
  const bytes = readFileSync(at('top.qcow2'));
  const state = Buffer.concat([Buffer.from([0, version, 0, 0]), Buffer.from(JSON.stringify(VERSION_1))]);
  Buffer.concat(
    [extension('e2792aca', Buffer.from('vdmount-stack')), extension('76646d73', state)],
    1024 - 112,
  ).copy(bytes, 112);
  bytes.writeUInt32BE(1024, 12);
  bytes.writeUInt32BE(bytes.write('base.raw', 1024), 16);
  writeFileSync(at('top.qcow2'), bytes);
  return at('top.qcow2');
}

test('version 1 of the state gives the inputs, the exact size and a fingerprint that still matches', async () => {
  const at = scratch();
  const path = await storedOverlay(at, 1);
  await expectImage(path, noise(SIZE).subarray(512));
  writeFileSync(at('base.raw'), noise(SIZE, 2));
  await expect(openImage(path)).rejects.toThrow('has other content');
});

test('a later version is refused by name', async () => {
  await expect(openImage(await storedOverlay(scratch(), 2))).rejects.toThrow(
    'a newer vdmount wrote this overlay',
  );
});
