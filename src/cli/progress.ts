// A progress bar on stderr, if that is a terminal.
import type { Progress } from '../disk/report.js';
import { formatSize } from '../disk/units.js';

const REDRAW_MS = 100;
const CLEAR_LINE = '\r\x1b[K';

function formatDuration(seconds: number): string {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  const two = (value: number): string => String(value).padStart(2, '0');
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(Math.floor(seconds % 60))}`;
}

function progressLine(title: string, done: number, total: number, seconds: number, columns: number): string {
  const share = total > 0 ? Math.min(1, done / total) : 1;
  const rate = seconds > 0 ? done / seconds : 0;
  const left = rate > 0 ? formatDuration(Math.max(0, total - done) / rate) : '-:--';
  const figures = `${String(Math.floor(share * 100)).padStart(3)}% ${formatSize(rate).padStart(9)}/s  ${left} left`;
  const width = Math.max(0, Math.min(40, columns - title.length - figures.length - 5));
  return `${title} [${'#'.repeat(Math.round(share * width)).padEnd(width, '.')}] ${figures}`.slice(
    0,
    columns - 1,
  );
}

/** Runs `work`, and wipes the bar when it ends. With no bar, `work` gets nothing, and need not count ahead. */
export async function withProgress<T>(
  title: string,
  work: (progress?: Progress) => Promise<T>,
  quiet = false,
): Promise<T> {
  const { stderr } = process;
  if (quiet || !stderr.isTTY) return work();
  const started = performance.now();
  let drawn = -Infinity;
  try {
    return await work((done, total) => {
      const now = performance.now();
      if (now - drawn < REDRAW_MS) return;
      drawn = now;
      stderr.write(
        CLEAR_LINE + progressLine(title, done, total, (now - started) / 1000, stderr.columns || 80),
      );
    });
  } finally {
    stderr.write(CLEAR_LINE);
  }
}
