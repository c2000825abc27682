import { ProgressLog } from '../base/progress-log.js';
import type { Progress } from '../base/report.js';
import { createLog } from '../daemon/logging/log.js';

/** Runs `work` with a bar, if stderr is a terminal. With no bar, `work` gets nothing, and need not count ahead. */
export async function withProgress<T>(
  title: string,
  work: (progress?: Progress) => Promise<T>,
  quiet = false,
): Promise<T> {
  if (quiet || !process.stderr.isTTY) return work();
  const progress = new ProgressLog({ log: createLog(), label: 'vdmount' }, title);
  try {
    return await work((done, total) => progress.update(done, total));
  } finally {
    progress.end();
  }
}
