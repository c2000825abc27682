import { writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { silentLog } from '../../src/base/report.js';
import { expectBytes, noise, random, readRange } from './data.js';
import { scratch } from './scratch.js';

export const UUID = '01234567-89ab-4cde-8f01-23456789abcd';

/** Shows `disk` through a one-file view. Pass the same `stored` again to remount. */
export function show(view, disk, { uuid = UUID, stored = new Map(), set = undefined, remote = false } = {}) {
  const logged = [];
  const note = (_, message) => logged.push(message);
  const store = { get: (key) => stored.get(key), set: set ?? (async (key, value) => stored.set(key, value)) };
  const log = { ...silentLog, warn: note, error: note };
  const { entries, data } = view({ disk, name: 'disk', uuid, remote, store, log });
  return { file: entries[0].disk, start: data.offset, stored, logged };
}

/** Copies a view's file to where other programs can open it. */
export async function saved(file) {
  const path = scratch()('view');
  writeFileSync(path, await readRange(file));
  return path;
}

/** Seeded writes and zeroing around every edge of the data, which leave the container's bytes as they are. */
export async function expectSpanningWrites({ file, start, stored }, disk) {
  const model = await readRange(file);
  const end = start + disk.size;
  const next = random(disk.size);
  for (let turn = 0; turn < 200; turn++) {
    const offset = Math.max(0, [0, start, end, file.size][next(4)] - 1 - next(3000));
    const stop = Math.min(file.size, offset + 1 + next(turn % 20 ? 6000 : file.size));
    const [from, to] = [Math.max(offset, start), Math.min(stop, end)];
    if (from < to) (turn % 3 ? noise(to - from, turn) : Buffer.alloc(to - from)).copy(model, from);
    const data = model.subarray(offset, stop);
    await (data.some(Boolean) ? file.write(data, offset) : file.zero(offset, data.length));
    expectBytes(await readRange(file, offset, data.length), data);
  }
  expectBytes(await readRange(file), model);
  expectBytes(disk.bytes, model.subarray(start, end));
  expect(stored.size).toBe(0);
}
