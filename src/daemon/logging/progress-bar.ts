// A progress bar on stderr, for when that is a terminal.
import { formatSize } from '../../base/units.js';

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

export class ProgressBar {
  readonly #started = performance.now();
  #drawn = -Infinity;

  constructor(readonly title: string) {}

  /** With no `total`, only the title shows. */
  draw(done: number, total?: number): void {
    const { stderr } = process;
    const now = performance.now();
    if (now - this.#drawn < REDRAW_MS) return;
    this.#drawn = now;
    const [seconds, columns] = [(now - this.#started) / 1000, stderr.columns || 80];
    stderr.write(
      CLEAR_LINE +
        (total === undefined ? this.title : progressLine(this.title, done, total, seconds, columns)),
    );
  }

  wipe(): void {
    process.stderr.write(CLEAR_LINE);
  }
}
