import { expect, test } from 'vitest';
import { Barrier } from '../../src/disk/barrier.js';
import { borrow, giveBack } from '../../src/disk/buffers.js';
import { RangeLock } from '../../src/disk/range-lock.js';
import { random } from '../support/data.js';

const tick = () => new Promise(setImmediate);

test('a barrier is shared by those who come together, and never by a change made after its sync began', async () => {
  const syncs = [];
  const barrier = new Barrier(() => new Promise((resolve) => syncs.push(resolve)));
  const done = [];
  const wait = (name) => (barrier.touch(), barrier.wait().then(() => done.push(name)));
  const early = [wait('a'), wait('b')];
  await tick();
  const late = wait('c');
  syncs[0]();
  await Promise.all(early);
  await tick();
  expect([done, syncs.length]).toEqual([['a', 'b'], 2]);
  syncs[1]();
  await late;
  await barrier.wait();
  expect(syncs).toHaveLength(2);
});

test('range locks keep every writer alone on its range', async () => {
  const lock = new RangeLock();
  const next = random(1);
  const holders = Array.from({ length: 40 }, () => []);
  let shared = 0;
  await Promise.all(
    Array.from({ length: 400 }, () => {
      const [start, exclusive] = [next(35), next(3) === 0];
      const cells = holders.slice(start, start + 1 + next(5));
      return lock.with(start, start + cells.length, exclusive, async () => {
        for (const cell of cells)
          expect(cell.length === 0 || (!exclusive && !cell.includes(true))).toBe(true);
        for (const cell of cells) shared += cell.push(exclusive) - 1;
        for (let turns = next(3); turns >= 0; turns--) await tick();
        for (const cell of cells) cell.pop();
      });
    }),
  );
  expect(shared).toBeGreaterThan(0);
});

test('borrowed buffers never overlap, and sizes share their memory', () => {
  const next = random(2);
  const held = [];
  const memories = new Set();
  for (let turn = 0; turn < 6000; turn++) {
    if (held.length < 60 && next(2)) {
      const buffer = borrow(1 + next(2 ** (9 + Math.floor(turn / 500))));
      memories.add(buffer.buffer);
      held.push([buffer.fill(turn), turn % 256]);
    } else if (held.length > 0) {
      const [[buffer, byte]] = held.splice(next(held.length), 1);
      expect([buffer[0], buffer.at(-1)]).toEqual([byte, byte]);
      giveBack(buffer);
    }
  }
  expect(memories.size).toBeLessThan(60);
});
