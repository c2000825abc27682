import { test } from 'vitest';
import { killRepeatedly } from '../durability/kills.js';

test('kill -9, 500 times, loses no acknowledged write, and the next mount needs no help', () =>
  killRepeatedly(500, 2));
