import { expect, test } from 'vitest';
import { powerCuts, SCENARIOS } from './power-cuts.js';

test.each(Object.keys(SCENARIOS))('a power cut leaves each sector its old or new bytes: %s', async (name) => {
  expect(await powerCuts(name, { states: 8 })).toEqual([]);
});

test.each([
  ['before a write-through entry', 'an overlay, writing through', /#barrier.*\n.*writer\.ts/],
  ['before the entries of whole clusters', 'whole clusters, writing through', /#barrier.*\n.*writer\.ts/],
  ['before the entry of an xmount cache', 'an xmount cache', /append/],
  [
    'before a commit',
    'an overlay, writing back',
    /barrier.*\n.*writable-tables\.ts.*\n(?!.*Qcow2Writer\.flush)/,
  ],
  ['after reserving', 'an empty image, writing through', /#refill/],
  ['before the switch of a rewrite', 'taking a snapshot', /Rewrite\.prepare/],
  ['between the steps of a header change', 'adding a bitmap', /#apply.*header-store/],
])('the rig fails without the barrier %s', async (_, name, caller) => {
  const faults = await powerCuts(name, {
    states: 300,
    skipSync: (stack) => caller.test(stack),
    stopAtFirst: true,
  });
  expect(faults).toHaveLength(1);
});
