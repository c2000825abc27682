import type { Log, PassProgress } from './report.js';

const PROGRESS_MS = 500;
const LOG_LINE_MS = 10_000;

/** The one way to report progress. It logs often for those who draw it or pass it on, and now and then a line that is kept. */
export class ProgressLog {
  #lastReport = -Infinity;
  #lastLine = performance.now();

  constructor(
    private readonly context: { log: Log; label: string },
    private readonly title: string,
  ) {}

  update(done = 0, total?: number): void {
    const now = performance.now();
    if (now - this.#lastReport < PROGRESS_MS) return;
    const level = now - this.#lastLine < LOG_LINE_MS ? 'debug' : 'info';
    this.#lastReport = now;
    if (level === 'info') this.#lastLine = now;
    this.#log(
      level,
      { title: this.title, done, total },
      total ? `, ${Math.floor((100 * done) / total)}%` : '',
    );
  }

  end(): void {
    if (this.#lastReport > -Infinity) this.#log('debug', 'ended', ' has ended');
  }

  #log(level: keyof Log, pass: PassProgress, how: string): void {
    const { log, label } = this.context;
    log[level]({ pass }, `${label}: ${this.title.toLowerCase()}${how}`);
  }
}
