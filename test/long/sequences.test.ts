import { test } from 'vitest';
import { randomSequence } from '../commands/sequences.js';

const seeds = Array.from({ length: 18 }, (_, index) => 10 + index);

test.each(seeds)('vdmount and QEMU take turns on one image, seed %i', (seed) => randomSequence(seed, 60));
