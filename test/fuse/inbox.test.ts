import { expect, test } from 'vitest';
import { Inbox } from '../../src/serve/fuse/shim/inbox.js';
import { INBOX_ROOM } from '../../src/native/fuse.js';
import { noise, random } from '../support/data.js';

const [KiB, MiB] = [2 ** 10, 2 ** 20];
/** What comes before a write's data in its request. */
const HEADERS = 80;
const NOISE = noise(2 * MiB);

/** An inbox, and the kernel's side of it. A write's data differs from that of all others, and must last. */
function device() {
  let place;
  let turn = 0;
  const slabs = new Set();
  const inbox = new Inbox({
    receiveInto(memory, at) {
      expect(at + INBOX_ROOM).toBeLessThanOrEqual(memory.length);
      place = { memory, at };
      slabs.add(memory);
    },
    pause: () => (place = undefined),
  });
  return {
    inbox,
    receiving: () => place !== undefined,
    slabBytes: () => [...slabs].reduce((sum, { length }) => sum + length, 0),
    /** Returns what to call when the disk is done with it. */
    write(length) {
      expect(place, 'a place to receive in').toBeDefined();
      const data = NOISE.subarray(++turn, turn + length);
      const { memory, at } = place;
      data.copy(memory.fill(0, at, at + HEADERS), at + HEADERS);
      const kept = inbox.keep(at + HEADERS, length);
      return () => {
        expect(kept.data.equals(data), 'the data is unchanged').toBe(true);
        inbox.release(kept);
      };
    },
  };
}

test('small writes that are stuck, with large ones passing between them, never stop the receiving', () => {
  const { write, receiving } = device();
  // More in all than may be copied at once, so a copy's room has to come back.
  for (let round = 0; round < 3; round++) {
    const stuck = Array.from({ length: 128 }, () => {
      const finish = write(16 * KiB);
      write(MiB)();
      return finish;
    });
    expect(receiving()).toBe(true);
    for (const finish of stuck) finish();
  }
});

test.each([4 * KiB, 256 * KiB, MiB])(
  'stuck writes of %i bytes stop it within the bound, until some end',
  (length) => {
    const { write, receiving, slabBytes, inbox } = device();
    const stuck = [];
    while (receiving() && stuck.length * length <= 16 * MiB) stuck.push(write(length));
    expect(receiving()).toBe(false);
    expect(slabBytes()).toBeLessThan(13 * MiB);
    while (!receiving()) stuck.shift()();
    while (receiving()) stuck.push(write(length));
    inbox.reopen();
    expect(receiving()).toBe(true);
    for (const finish of stuck) finish();
  },
);

test('writes of any size that end in any order keep their data', () => {
  const { write, receiving } = device();
  const next = random(1);
  const running = [];
  for (let turn = 0; turn < 1000; turn++) {
    if (receiving() && (running.length === 0 || next(5) < 3))
      running.push(write(1 + next(2 ** (10 + next(11)))));
    else running.splice(next(running.length), 1)[0]();
  }
  for (const finish of running) finish();
  expect(receiving()).toBe(true);
});
