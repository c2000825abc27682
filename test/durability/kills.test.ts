import { expect, test } from 'vitest';
import { killRepeatedly } from './kills.js';

test('kill -9 loses no acknowledged write, and the next mount needs no help', () => killRepeatedly(8, 1));

test('kill -9 during live jobs leaves a sound overlay', () => killRepeatedly(2, 1, { withJobs: true }));

test('the rig fails without the keeper', () =>
  expect(killRepeatedly(25, 1, { neverKept: true })).rejects.toThrow('the disk after a kill'));
