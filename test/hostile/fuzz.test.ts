import { expect, test } from 'vitest';
import { faultsOf, fuzz } from './fuzz/run.js';
import { GROUPS } from './fuzz/seeds.js';

test.each(GROUPS)('mutated inputs end in right data or a plain error: %s', async (_, makeSeeds) => {
  const results = await fuzz(await makeSeeds(), 8);
  expect(faultsOf(results)).toEqual([]);
  // Mutations that the parsers never saw, or that none got past, would prove nothing.
  const sum = (key) => results.reduce((total, result) => total + result[key], 0);
  expect(Math.abs(sum('refused') / sum('inputs') - 0.5)).toBeLessThan(0.45);
  expect(sum('outcomes')).toBeGreaterThan(3 * results.length);
});
