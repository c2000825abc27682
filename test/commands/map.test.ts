import { expect, test } from 'vitest';
import { scratch } from '../support/scratch.js';
import { both, expectSameJson, KINDS, makeKinds, succeed } from './kinds.js';

test("the map is qemu-img's", async () => {
  const at = scratch();
  await makeKinds(at);
  for (const name of KINDS) await expectSameJson(at, 'map', name);
  await expectSameJson(at, 'map', '--start-offset=100k', '--max-length=2M', 'chain.qcow2');
  for (const output of ['human', 'json']) {
    const { ours, theirs } = await both(at, ['map', `--output=${output}`, 'chain.qcow2']);
    const isOld = !theirs.stdout.includes('compressed');
    expect(isOld ? ours.stdout.replaceAll(', "compressed": false', '') : ours.stdout).toBe(theirs.stdout);
  }
  // qemu-img calls a whole VHDX data, and has no table for a compressed image.
  const entries = JSON.parse(await succeed(at, 'map', '--output=json', 'dynamic.vhdx'));
  expect(entries[0]).toMatchObject({ start: 0, data: true, offset: expect.any(Number) });
  expect(await succeed(at, 'map', 'packed.qcow2')).toMatch(/^0x20000 +0x10000 +- +packed.qcow2$/m);

  const packed = JSON.parse(await succeed(at, 'map', '--json', '--max-length=192k', 'packed.qcow2'));
  expect(packed.map(({ compressed }) => compressed)).toEqual([false, false, true]);

  const [top, middle, base] = (await succeed(at, 'map', '--draw', 'chain.qcow2')).split('\n');
  expect(top).toMatch(/^chain.qcow2 +│[▁-█]{2}.*0.*·│ +384 KiB$/);
  expect(middle).toMatch(/^short.qcow2 +│·+[▁-█]+·+│ +256 KiB$/);
  expect(base).toMatch(/^sparse.raw +│[·0]+│ +0 B$/);
  expect(top.length).toBeLessThan(80);
});
