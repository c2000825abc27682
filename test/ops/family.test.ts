import { test } from 'vitest';
import { BASE_KINDS, randomFamily } from './family.js';

const MiB = 2 ** 20;

test.each(BASE_KINDS)('overlays on one %s base show their own bytes, or say why not', (kind) =>
  randomFamily({ kind, seed: kind, steps: 40, size: 2 * MiB, realMounts: 1 }),
);

test('so they do on a base too large to be read whole', () =>
  randomFamily({ kind: 'raw', seed: 1, steps: 25, size: 17 * MiB, realMounts: 0 }));
