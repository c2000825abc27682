import { test } from 'vitest';
import { killRepeatedly } from '../durability/kills.js';

test('kill -9, 500 times, loses no acknowledged write, and the next mount needs no help', () =>
  killRepeatedly(500, 2));

test('kill -9, 200 times, during live jobs leaves a sound overlay', () =>
  killRepeatedly(200, 3, { withJobs: true }));
