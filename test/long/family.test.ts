import { test } from 'vitest';
import { BASE_KINDS, randomFamily } from '../commands/family.js';

const runs = BASE_KINDS.flatMap((kind) => [1, 2, 3, 4, 5, 6].map((seed) => ({ kind, seed })));

test.each(runs)('overlays on one $kind base show their own bytes, seed $seed', ({ kind, seed }) =>
  randomFamily({ kind, seed, steps: 100, size: (seed % 2 ? 2 : 17) * 2 ** 20, realMounts: 5 }),
);
