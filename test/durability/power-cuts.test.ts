import { expect, onTestFinished, test, vi } from 'vitest';
import { WriteLog } from '../../src/formats/qcow2/log/write-log.js';
import { Allocator } from '../../src/formats/qcow2/write/allocator.js';
import { powerCuts, SCENARIOS } from './power-cuts.js';

test.each(Object.keys(SCENARIOS))('a power cut leaves each sector its old or new bytes: %s', async (name) => {
  expect(await powerCuts(name, { states: 8 })).toEqual([]);
});

test.each([
  ['before the entry of an xmount cache', 'an xmount cache', /append/],
  ['before a commit', 'an overlay', /barrier.*\n.*writable-tables\.ts.*\n(?!.*Qcow2Writer\.flush)/],
  ['after reserving', 'table growth', /#refill/],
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

const appendWithout = (kind) => (real) =>
  function (items) {
    return real.call(
      this,
      items.filter((item) => item.kind !== kind),
    );
  };

const trustingAllClusters = (real) =>
  function () {
    this.cleanFrom = 0;
    return real.call(this);
  };

test.each([
  ['the write log', 'an overlay', WriteLog, 'append', () => () => true],
  ['witnesses', 'whole clusters', WriteLog, 'append', appendWithout('filled')],
  ['excuses for zeros', 'subclusters', WriteLog, 'append', appendWithout('blanked')],
  ['retiring records', 'an overlay', WriteLog, 'retire', () => async () => {}],
  ['the look for stale data', 'stale subclusters', Allocator, 'stockUp', trustingAllClusters],
])('the rig fails without %s', async (_, name, { prototype }, method, replace) => {
  const replacement = replace(prototype[method]);
  const spy = vi.spyOn(prototype, method).mockImplementation(replacement);
  onTestFinished(() => spy.mockRestore());
  expect(await powerCuts(name, { states: 300, stopAtFirst: true })).toHaveLength(1);
});
