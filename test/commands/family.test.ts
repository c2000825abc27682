import { test } from 'vitest';
import { BASE_KINDS, randomFamily } from './family.js';

const MiB = 2 ** 20;

test.each(BASE_KINDS)('overlays on one %s base show their own bytes, or say why not', (kind) =>
  randomFamily({ kind, seed: kind, steps: 24, size: 1.5 * MiB, realMounts: 1 }),
);
