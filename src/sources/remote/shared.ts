// Small tools for state and waiting that the remote sources have in common.
import { onceEach } from '../../base/memo.js';
import type { SourceContext } from '../source.js';

/** `make`, run once for each open image. */
export const perSession: <T>(make: (context: SourceContext) => T) => (context: SourceContext) => T = onceEach;

/** Stops waiting for `work` when `signal` aborts. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}
