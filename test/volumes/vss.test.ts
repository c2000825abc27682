import { mkdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { put } from '../support/containers.js';
import { expectBytes, expectDisk, noise, random, readRange } from '../support/data.js';
import { run } from '../support/run.js';
import { scratch } from '../support/scratch.js';
import { BEK, bitLocker } from './bitlocker-images.js';
import { treeOf } from './tree.js';
import { BLOCK, ShadowedVolume } from './vss-images.js';

/** BitLocker's metadata needs the blocks below the first. */
const [FIRST, BLOCKS] = [24, 64];
const TIMES = ['2020-01-02T03:04:05.600Z', '2020-02-03T04:05:06.000Z', '2020-03-04T05:06:07.000Z'];

function history(seed, times = TIMES) {
  const next = random(seed);
  const volume = new ShadowedVolume(noise(4 * BLOCKS * BLOCK, seed), BLOCKS * BLOCK);
  const [block, data] = [() => FIRST + next(BLOCKS - FIRST), () => noise(BLOCK, next(1e9))];
  for (const time of times) {
    volume.snapshot(time, time === times.at(-1) ? [BLOCKS * 4 - 2] : []);
    for (const patched of new Set([block(), block()])) volume.patch(patched, next(2 ** 32), data());
    for (let turn = 0; turn < 30; turn++) {
      if (next(3) === 0) volume.move(block(), block(), data());
      else volume.write(block(), data());
    }
  }
  return { image: volume.finish(), stores: volume.stores };
}

const treeIn = (image, at = scratch()) => treeOf([put(at('disk.raw'), image)]);

test.each([1, 2, 3, 4])(
  'each copy shows the volume as it was, as in vshadowmount (seed %i)',
  async (seed) => {
    const [{ image, stores }, at] = [history(seed), scratch()];
    const tree = await treeIn(image, at);
    expect(tree.names).toEqual(['disk.vss1', 'disk.vss2', 'disk.vss3']);
    mkdirSync(at('mnt'));
    await run('vshadowmount', [at('disk.raw'), at('mnt')]);
    for (const [index, { shown, time }] of stores.entries()) {
      const name = `vss${index + 1}`;
      expectBytes(await readRange(tree.disk(`disk.${name}`), 0, shown.length), shown);
      await expectDisk(tree.disk(`disk.${name}`), readFileSync(at('mnt', name)));
      expect(Object.fromEntries(tree.node(`disk.${name}`).volume.facts)).toMatchObject({
        created: time,
        machine: 'LAPTOP',
      });
    }
    expect(tree.node('disk.vss1').volume.description).toBe('shadow copy of 2020-01-02 03:04:05 UTC');
  },
);

test('a clock that was set back does not change their order', async () => {
  const { image, stores } = history(5, TIMES.toReversed());
  const tree = await treeIn(image);
  expectBytes(await readRange(tree.disk('disk.vss1'), 0, BLOCKS * BLOCK), stores[0].shown);
});

test('copies are found inside BitLocker', async () => {
  const [{ image, stores }, at] = [history(6), scratch()];
  const tree = await treeOf([put(at('disk.raw'), bitLocker(image).image)], [put(at('key'), BEK)]);
  const copy = await readRange(tree.disk('disk.bitlocker.vss2'), FIRST * BLOCK, (BLOCKS - FIRST) * BLOCK);
  expectBytes(copy, stores[1].shown.subarray(FIRST * BLOCK));
  expect(tree.node('disk.bitlocker.vss2').isDecrypted).toBe(true);
});

test('a damaged store takes the older copies with it, and leaves the newer', async () => {
  const { image, stores } = history(7);
  const tree = await treeIn(image.fill(0, stores[1].listAt, stores[1].listAt + 512));
  expect(tree.obstacle('disk.vss2')).toEqual({
    state: 'damaged',
    reason: expect.stringContaining('overwritten'),
  });
  expect(tree.obstacle('disk.vss1').reason).toContain('builds on vss2');
  expectBytes(await readRange(tree.disk('disk.vss3'), 0, BLOCKS * BLOCK), stores[2].shown);
});

test('NTFS without copies has none', async () => {
  const at = scratch();
  await run('mkntfs', ['-FQq', put(at('disk.raw'), Buffer.alloc(2 ** 21))]);
  expect((await treeOf([at('disk.raw')])).names).toEqual([]);
});
