import { test } from 'vitest';
import { randomSequence } from './sequences.js';

test.each([1, 2, 3])('vdmount and QEMU take turns on one image, seed %i', (seed) => randomSequence(seed, 24));
