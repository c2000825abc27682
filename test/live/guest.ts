// A guest in this process, which writes on while jobs run.
import { silentLog } from '../../src/base/report.js';
import { LiveEditor } from '../../src/formats/qcow2/live/editor.js';
import { GuestDisk } from '../../src/daemon/instant/guest-disk.js';
import { openWritable } from '../../src/open/writable.js';
import { Session } from '../../src/open/session.js';
import { noise, random } from '../support/data.js';

const PAGE = 4096;

/** A qcow2 as a mount holds it. */
export async function openLive(path, { writeback = false } = {}) {
  const session = new Session({});
  const layer = await session.guard(() => openWritable(session, path, { writeback }));
  const disk = new GuestDisk(layer.disk);
  const editor = new LiveEditor(layer.disk, layer.file, disk.gate, silentLog);
  return { disk, editor, layer, close: () => session.close() };
}

/**
 * Keeps `lanes` writes running, each in its own part of the disk. `changes` lists them in the order begun, and
 * `disk` needs only `write` and `zero`.
 */
export function startGuest(disk, size, seed, { lanes = 3, largest = 100_000 } = {}) {
  const changes = [];
  const laneSize = Math.floor(size / lanes / 512) * 512;
  let stopped = false;
  async function run(lane) {
    const next = random(`${seed}/${lane}`);
    while (!stopped) {
      const length = Math.min(laneSize, 1 + next(next(3) ? 9000 : largest));
      const offset = lane * laneSize + next(laneSize - length + 1);
      const zero = next(5) === 0;
      const change = {
        lane,
        offset,
        data: zero ? Buffer.alloc(length) : noise(length, next(2 ** 40)),
        done: false,
      };
      changes.push(change);
      await (zero ? disk.zero(offset, length) : disk.write(change.data, offset));
      change.done = true;
      await new Promise((resolve) => (next(4) ? setImmediate(resolve) : setTimeout(resolve, 1)));
    }
  }
  const running = Promise.all(Array.from({ length: lanes }, (_, lane) => run(lane)));
  running.catch(() => {});
  return {
    changes,
    /** The changes that have been acknowledged by now. */
    acknowledged: () => new Set(changes.filter(({ done }) => done)),
    /** Resolves once so many more have been begun. */
    async more(count) {
      for (const wanted = changes.length + count; changes.length < wanted;)
        await Promise.race([running, new Promise((resolve) => setTimeout(resolve, 2))]);
    },
    stop: () => ((stopped = true), running),
  };
}

export function applied(initial, changes) {
  const bytes = Buffer.from(initial);
  for (const { offset, data } of changes) data.copy(bytes, offset);
  return bytes;
}

/**
 * Whether `actual` is the disk after the first so many changes, with all of `acknowledged` among them. The kernel
 * splits a write, so through a mount the last may be there only up to a page boundary.
 */
export function isOneInstant(actual, initial, changes, acknowledged) {
  const least = changes.findLastIndex((change) => acknowledged.has(change)) + 1;
  const bytes = applied(initial, changes.slice(0, least));
  let differs = 0;
  function isEqual() {
    if (bytes[differs] !== actual[differs]) return false;
    if (bytes.equals(actual)) return true;
    for (differs = 0; bytes.compare(actual, differs, differs + PAGE, differs, differs + PAGE) === 0;)
      differs += PAGE;
    while (bytes[differs] === actual[differs]) differs++;
    return false;
  }
  for (const { offset, data } of changes.slice(least)) {
    for (let done = 0; done < data.length;) {
      if (isEqual()) return true;
      done += data.copy(bytes, offset + done, done, done + PAGE - ((offset + done) % PAGE));
    }
  }
  return isEqual();
}
