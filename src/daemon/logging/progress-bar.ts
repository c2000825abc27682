// A progress bar on stderr, for when that is a terminal.
import type { PassProgress } from '../../base/report.js';
import { formatSize } from '../../base/units.js';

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

/** The terminal has one last line, so the process has one bar. */
let bar: { title: string; started: number } | undefined;

/** Makes room for a message. The next step draws the bar again. */
export function wipeBar(): void {
  if (bar) process.stderr.write(CLEAR_LINE);
}

/** With no `total`, only the title shows. */
export function drawBar(pass: PassProgress): void {
  if (pass === 'ended') {
    wipeBar();
    bar = undefined;
    return;
  }
  const { title, done, total } = pass;
  const now = performance.now();
  if (bar?.title !== title) bar = { title, started: now };
  const [seconds, columns] = [(now - bar.started) / 1000, process.stderr.columns || 80];
  const line = total === undefined ? title : progressLine(title, done, total, seconds, columns);
  process.stderr.write(CLEAR_LINE + line);
}
