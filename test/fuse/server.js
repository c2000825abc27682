// Serves a tree for the tests, in a process of its own, and takes orders over IPC.
// A file is { name, path } (bytes in that file), with `writable`, `resizable` or `window`.
import { closeSync, fstatSync, ftruncateSync, openSync, readSync, writeSync } from 'node:fs';

const { dist, files, ...options } = JSON.parse(process.argv[2]);
const { mountFuse } = await import(`${dist}/serve/fuse/index.js`);
const { slice } = await import(`${dist}/disk/compose.js`);
const { newCounters } = await import(`${dist}/base/report.js`);

const state = { counters: newCounters(), logged: [], calls: {}, held: 0, detached: false, drained: false };
/** By operation: `{ code }` fails it, `{ hold }` stalls it until the next order; `from` spares lower offsets. */
let faults = {};
let waiting = [];

async function enter(operation, offset = 0) {
  state.calls[operation] = (state.calls[operation] ?? 0) + 1;
  const { code, hold, from = 0, jitter } = faults[operation] ?? {};
  if (offset < from) return;
  if (jitter) await new Promise((resolve) => setTimeout(resolve, state.calls[operation] % 3));
  if (hold) {
    state.held++;
    await new Promise((resolve) => waiting.push(resolve));
    state.held--;
  }
  if (code) throw Object.assign(new Error(`injected ${code}`), { code });
}

function fileDisk({ path, writable, resizable, data }) {
  const fd = openSync(path, writable || resizable ? 'r+' : 'r');
  const within = (offset, length) => {
    if (offset + length > disk.size) throw new RangeError('past the end');
  };
  const disk = {
    size: fstatSync(fd).size,
    async read(into, offset) {
      await enter('read', offset);
      within(offset, into.length);
      readSync(fd, into, 0, into.length, offset);
    },
    async *extents(offset, length) {
      const end = offset + length;
      for (const [start, stop] of [...(data ?? [[0, end]]), [end, end]]) {
        for (const [kind, until] of Object.entries({
          hole: Math.min(start, end),
          data: Math.min(stop, end),
        })) {
          if (until <= offset) continue;
          await enter('extent', offset);
          yield { offset, length: until - offset, kind, depth: 0 };
          offset = until;
        }
      }
    },
    close: async () => closeSync(fd),
  };
  if (writable || resizable) {
    const store = async (operation, bytes, offset) => {
      await enter(operation, offset);
      within(offset, bytes.length);
      writeSync(fd, bytes, 0, bytes.length, offset);
    };
    disk.write = (bytes, offset) => store('write', bytes, offset);
    disk.zero = (offset, length) => store('zero', Buffer.alloc(length), offset);
    disk.flush = () => enter('flush');
  }
  if (resizable) disk.resize = async (size) => ftruncateSync(fd, (disk.size = size));
  return disk;
}

const entries = [];
for (const { name, target, window, length, ...file } of files) {
  const base = entries.find((entry) => entry.name === window?.of);
  if (target) entries.push({ name, target });
  else entries.push({ name, window, disk: base ? slice(base.disk, window.offset, length) : fileDisk(file) });
}

const record = (fields, message) => state.logged.push({ ...fields, message });
const log = { debug() {}, info() {}, warn: record, error: record };
const failure = ({ name, code, message, cause }) => ({
  name,
  code,
  message,
  misuse: cause?.name === 'misuse',
});

try {
  const mount = await mountFuse({ ...options, entries, log, counters: state.counters });
  void mount.detached.then(() => (state.detached = true));
  void mount.drained.then(() => (state.drained = true));
  const orders = {
    state: () => ({ ...state, rss: process.memoryUsage.rss() }),
    unmount: (how) => mount.unmount(how),
    fault(next) {
      faults = next;
      for (const resume of waiting) resume();
      waiting = [];
    },
  };
  process.on('message', async ({ id, order, argument }) => {
    try {
      process.send({ id, result: await orders[order](argument) });
    } catch (error) {
      process.send({ id, error: failure(error) });
    }
  });
  process.send({ id: 0, result: mount.transport });
} catch (error) {
  process.send({ id: 0, error: failure(error) }, () => process.disconnect());
}
