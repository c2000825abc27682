import { openBridgedWritable } from '../../src/open/bridge/writable.js';
import { withSession } from '../../src/open/session.js';
import { expectDisk, noise, random } from '../support/data.js';

/** Writes and zeroes seeded, unaligned neighbours all at once, and returns what the disk then holds. */
export function scribble(name, before, options = {}) {
  return withSession(options, async (session) => {
    const { disk } = await openBridgedWritable(session, name, options);
    const model = Buffer.from(before);
    const next = random(7);
    const work = [];
    for (let at = 1000, turn = 0; at < model.length; turn++) {
      const end = Math.min(model.length, at + 1 + next(turn % 3 ? 3000 : 400_000));
      const act = next(4);
      if (act < 2) work.push(disk.write(model.fill(noise(end - at, turn), at, end).subarray(at, end), at));
      if (act === 2) {
        model.fill(0, at, end);
        work.push(disk.zero(at, end - at));
      }
      at = end;
    }
    await Promise.all(work);
    await disk.flush();
    await expectDisk(disk, model);
    return model;
  });
}
