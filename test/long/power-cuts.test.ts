import { expect, test } from 'vitest';
import { powerCuts, SCENARIOS } from '../durability/power-cuts.js';

const STATES = 10_000;
const SEEDS = [2, 3, 4, 5];
const names = Object.keys(SCENARIOS);
const states = Math.ceil(STATES / names.length / SEEDS.length);

test.each(names)(
  `${states * SEEDS.length} power cuts leave each sector its old or new bytes: %s`,
  async (name) => {
    for (const seed of SEEDS) expect(await powerCuts(name, { states, seed }), `seed ${seed}`).toEqual([]);
  },
);
