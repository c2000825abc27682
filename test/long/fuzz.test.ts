// A million inputs. VDMOUNT_FUZZ_SEED picks other ones.
import { expect, test } from 'vitest';
import { faultsOf, fuzz } from '../hostile/fuzz/run.js';
import { GROUPS } from '../hostile/fuzz/seeds.js';

const INPUTS = 1_000_000;

test('a million mutated inputs end in right data or a plain error', async () => {
  const groups = [];
  for (const [name, makeSeeds] of GROUPS) groups.push([name, await makeSeeds()]);
  const shares = groups.flatMap(([, seeds]) => seeds).reduce((sum, { share }) => sum + share, 0);
  const random = Number(process.env.VDMOUNT_FUZZ_SEED ?? 2);
  const work = groups.map(async ([group, seeds]) => {
    const results = await fuzz(seeds, INPUTS / shares, { random });
    const sum = (key) => Math.round(results.reduce((total, result) => total + result[key], 0));
    const figures = { inputs: sum('inputs'), refused: sum('refused'), cpuMs: sum('cpuMs') };
    console.log(group, JSON.stringify({ ...figures, peakMiB: Math.round(results.at(-1).peakMiB) }));
    return faultsOf(results);
  });
  const faults = await Promise.all(work.map((group) => group.catch(({ message }) => message)));
  expect(faults.flat()).toEqual([]);
});
