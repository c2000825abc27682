import type { Progress } from '../base/report.js';
import { ProgressBar } from '../daemon/logging/progress-bar.js';

/** Runs `work` with a bar, if stderr is a terminal. With no bar, `work` gets nothing, and need not count ahead. */
export async function withProgress<T>(
  title: string,
  work: (progress?: Progress) => Promise<T>,
  quiet = false,
): Promise<T> {
  if (quiet || !process.stderr.isTTY) return work();
  const bar = new ProgressBar(title);
  try {
    return await work((done, total) => bar.draw(done, total));
  } finally {
    bar.wipe();
  }
}
