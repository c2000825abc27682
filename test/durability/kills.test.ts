import { test } from 'vitest';
import { killRepeatedly } from './kills.js';

test('kill -9 loses no acknowledged write, and the next mount needs no help', () => killRepeatedly(8, 1));
