// What the long operations share.
import { joinAll, pause } from '../disk/io.js';
import type { Progress } from '../base/report.js';
import type { OpenOptions } from '../open/session.js';

export interface JobOptions extends OpenOptions {
  progress?: Progress;
}

/**
 * Runs `work` on each item, `depth` at a time, started in order. After a failure it starts no more, and
 * throws once the rest have settled.
 */
export async function inParallel<T>(
  items: AsyncIterable<T> | Iterable<T>,
  depth: number,
  signal: AbortSignal,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const running: Promise<void>[] = [];
  try {
    for await (const item of items) {
      if (running.length === depth) await running.shift();
      await pause(signal);
      const task = work(item);
      // It is awaited in its turn.
      task.catch(() => {});
      running.push(task);
    }
  } catch (error) {
    await Promise.allSettled(running);
    throw error;
  }
  await joinAll(running);
}
