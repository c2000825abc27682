// Records what is done to image files, and rebuilds what a power cut at any moment could have left of them.
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { vi } from 'vitest';
import { WritableFile } from '../../src/sources/file/writable-file.js';

const SECTOR = 512;

/** `skipSync` is given the stack of each sync, and may say that it never happened. */
export function startRecording(paths, skipSync = () => false) {
  const initial = new Map(paths.map((path) => [basename(path), readFileSync(path)]));
  const events = [];
  const describe = {
    write: (_, data, offset) => ({ offset, data: Buffer.from(data) }),
    zero: (_, offset, length) => ({ offset, data: Buffer.alloc(length) }),
    // What is cut off is gone, even if the file then grows again.
    resize: (file, size) => ({
      offset: size < file.size ? size : 0,
      data: Buffer.alloc(Math.max(0, file.size - size)),
    }),
    flush: () => ({ covers: skipSync(new Error().stack) ? 0 : events.length }),
  };
  const spies = Object.keys(describe).map((method) => {
    const real = WritableFile.prototype[method];
    return vi.spyOn(WritableFile.prototype, method).mockImplementation(async function (...args) {
      const event = describe[method](this, ...args);
      await real.apply(this, args);
      events.push({ ...event, file: basename(this.label), size: this.size });
    });
  });
  return { initial, events, stop: () => spies.forEach((spy) => spy.mockRestore()) };
}

function crashedFile(initial, events, durable, next) {
  // Most of the length is reserved and never written, so it is left a hole.
  const most = events.reduce(
    (end, { offset, data }) => Math.max(end, data ? offset + data.length : 0),
    initial.length,
  );
  const bytes = Buffer.concat([initial], most);
  let sizes = [initial.length];
  const unsynced = [];
  for (const event of events.filter(({ data }) => data)) {
    if (event.index < durable) {
      event.data.copy(bytes, event.offset);
      sizes = [event.size];
    } else {
      unsynced.splice(next(unsynced.length + 1), 0, event);
      sizes.push(event.size);
    }
  }
  // From nearly none to nearly all of the writes survive, some whole and some torn.
  const luck = 1 + next(9);
  for (const { offset, data } of unsynced) {
    const [torn, kept] = [next(3) === 0, next(10) < luck];
    for (let start = offset, end; start < offset + data.length; start = end) {
      end = Math.min(offset + data.length, start - (start % SECTOR) + SECTOR);
      if (torn ? next(2) : kept) data.copy(bytes, start, start - offset, end - offset);
    }
  }
  return { bytes, size: sizes[next(2) ? next(sizes.length) : sizes.length - 1] };
}

/** Writes into `folder` one state that a power cut after `moment` events could leave, or else the one that a kill would. */
export function writeCrashState({ initial, events }, moment, next, folder, killed = false) {
  const happened = events.slice(0, moment).map((event, index) => ({ ...event, index }));
  for (const [name, bytes] of initial) {
    const own = happened.filter(({ file }) => file === name);
    const durable = killed ? moment : own.reduce((most, { covers = 0 }) => Math.max(most, covers), 0);
    const crashed = crashedFile(bytes, own, durable, next);
    writeFileSync(join(folder, name), crashed.bytes);
    truncateSync(join(folder, name), crashed.size);
  }
}
